/* The functions that libpam calls. All that is decided here is what must work without the daemon. */
#include <security/pam_ext.h>

#include "../nss/local.h"
#include "exchange.h"

static bool has_argument(const struct pam_call *call, const char *name) {
    for (int i = 0; i < call->argc; i++)
        if (strcasecmp(call->argv[i], name) == 0) return true;
    return false;
}

static bool may_be_ours(const char *user) {
    struct query query = {.kind = SB_REQUEST_USER_BY_NAME, .name = user};
    if (!could_be_name(user) || is_local(&query)) return false;
    struct snapshot snapshot;
    snapshot_acquire(&snapshot);
    bool ruled_out = snapshot_rules_out(&snapshot, &query);
    snapshot_release(&snapshot);
    return !ruled_out;
}

/* A later module with use_first_pass counts on this one to ask, and silence would show who is a domain user. */
static void stack_password(const struct pam_call *call) {
    const void *stacked = NULL;
    if (call->questions > 0 || has_argument(call, "use_first_pass")) return;
    if (pam_get_item(call->handle, PAM_AUTHTOK, &stacked) == PAM_SUCCESS && stacked) return;
    char *password = NULL;
    if (pam_prompt(call->handle, PAM_PROMPT_ECHO_OFF, &password, "Password: ") == PAM_SUCCESS)
        pam_set_item(call->handle, PAM_AUTHTOK, password);
    free_secret(password);
}

static int run(enum sb_request type, pam_handle_t *handle, int flags, int argc, const char **argv) {
    struct pam_call call = {.handle = handle, .type = type, .flags = flags, .argc = argc, .argv = argv};
    int status = pam_get_user(handle, &call.user, NULL);
    if (status == PAM_CONV_AGAIN) return PAM_INCOMPLETE;
    if (status != PAM_SUCCESS || !call.user) return PAM_SERVICE_ERR;

    status = may_be_ours(call.user) ? exchange(&call) : PAM_USER_UNKNOWN;
    bool passed_on = status == PAM_USER_UNKNOWN || status == NO_DAEMON;
    bool admits_nobody = type == SB_REQUEST_OPEN_SESSION || type == SB_REQUEST_CLOSE_SESSION ||
                         type == SB_REQUEST_DELETE_CREDENTIALS;
    if (passed_on && admits_nobody) return PAM_SUCCESS;
    if (type == SB_REQUEST_AUTHENTICATE && status != PAM_SUCCESS) stack_password(&call);
    if (status == PAM_USER_UNKNOWN && has_argument(&call, "unknown_ok")) return PAM_IGNORE;
    return status == NO_DAEMON ? PAM_AUTHINFO_UNAVAIL : status;
}

#define EXPORTED __attribute__((visibility("default")))

EXPORTED int pam_sm_authenticate(pam_handle_t *handle, int flags, int argc, const char **argv) {
    return run(SB_REQUEST_AUTHENTICATE, handle, flags, argc, argv);
}

/* The ticket cache is written when the password is checked, so there is nothing to establish. */
EXPORTED int pam_sm_setcred(pam_handle_t *handle, int flags, int argc, const char **argv) {
    if (!((unsigned)flags & PAM_DELETE_CRED)) return PAM_SUCCESS;
    return run(SB_REQUEST_DELETE_CREDENTIALS, handle, flags, argc, argv);
}

EXPORTED int pam_sm_acct_mgmt(pam_handle_t *handle, int flags, int argc, const char **argv) {
    return run(SB_REQUEST_ACCOUNT, handle, flags, argc, argv);
}

EXPORTED int pam_sm_open_session(pam_handle_t *handle, int flags, int argc, const char **argv) {
    return run(SB_REQUEST_OPEN_SESSION, handle, flags, argc, argv);
}

EXPORTED int pam_sm_close_session(pam_handle_t *handle, int flags, int argc, const char **argv) {
    return run(SB_REQUEST_CLOSE_SESSION, handle, flags, argc, argv);
}

EXPORTED int pam_sm_chauthtok(pam_handle_t *handle, int flags, int argc, const char **argv) {
    enum sb_request type = flags & PAM_PRELIM_CHECK ? SB_REQUEST_PREPARE_CHANGE : SB_REQUEST_CHANGE_PASSWORD;
    return run(type, handle, flags, argc, argv);
}
