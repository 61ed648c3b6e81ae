/* Linked with the lab's pam-script, this makes it read service files from ./pam.d, so that it needs no root. */
#include <security/pam_appl.h>

int __wrap_pam_start(const char *service, const char *user, const struct pam_conv *conversation, pam_handle_t **pam) {
    return pam_start_confdir(service, user, conversation, "pam.d", pam);
}

/* pam-script does not free the environment that it prints. */
const char *__lsan_default_suppressions(void) {
    return "leak:pam_getenvlist";
}
