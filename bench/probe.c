/* probe MODULE CALL SECONDS: times one call for each key on standard input, through glibc, libpam or libwbclient.
 *
 * With SECONDS at 0, each key is asked once. Otherwise that first pass is not timed, and the keys are then asked over
 * and over. It prints the times in microseconds, then the first answer for each key, for the caller to check. */
#include <errno.h>
#include <grp.h>
#include <nss.h>
#include <pwd.h>
#include <security/pam_appl.h>
#include <stdbool.h>
#include <stdint.h>
#include <wbclient.h>

#include "timing.h"

enum { MAX_CALLS = 300000, MAX_GROUPS = 256 };

static char buffer[16 << 20];
static double started, elapsed;

/* Each call times its library calls alone, and then writes its answer on one line. */
static void start(void) {
    started = microseconds();
}

static void stop(void) {
    elapsed = microseconds() - started;
}

static void print_user(FILE *answer, const struct passwd *user, int error) {
    if (user)
        fprintf(answer, "%s:%u:%u:%s", user->pw_name, user->pw_uid, user->pw_gid, user->pw_shell);
    else
        fputs(error == 0 || error == ENOENT ? "absent" : "unavailable", answer);
}

static void user_by_name(char *key, FILE *answer) {
    struct passwd entry, *user;
    start();
    int error = getpwnam_r(key, &entry, buffer, sizeof buffer, &user);
    stop();
    print_user(answer, user, error);
}

static void user_by_id(char *key, FILE *answer) {
    struct passwd entry, *user;
    uid_t uid = (uid_t)strtoul(key, NULL, 10);
    start();
    int error = getpwuid_r(uid, &entry, buffer, sizeof buffer, &user);
    stop();
    print_user(answer, user, error);
}

static void group_by_name(char *key, FILE *answer) {
    struct group entry, *group;
    start();
    getgrnam_r(key, &entry, buffer, sizeof buffer, &group);
    stop();
    for (char **member = group ? group->gr_mem : NULL; member && *member; member++) fprintf(answer, "%s,", *member);
}

/* The key is the primary gid, a space and the name. */
static void group_list(char *key, FILE *answer) {
    gid_t gids[MAX_GROUPS];
    int count = MAX_GROUPS;
    char *name;
    gid_t primary = (gid_t)strtoul(key, &name, 10);
    start();
    getgrouplist(name + 1, primary, gids, &count);
    stop();
    for (int i = 0; i < count && i < MAX_GROUPS; i++) fprintf(answer, "%u,", gids[i]);
}

static void shell_command(char *key, FILE *answer) {
    start();
    FILE *output = popen(key, "r");
    size_t size = fread(buffer, 1, sizeof buffer, output);
    pclose(output);
    stop();
    for (size_t i = 0; i < size; i++) fputc(buffer[i] == '\n' ? '|' : buffer[i], answer);
}

static int converse(int count, const struct pam_message **messages, struct pam_response **responses, void *password) {
    *responses = calloc((size_t)count, sizeof **responses);
    while (count-- > 0)
        if (messages[count]->msg_style == PAM_PROMPT_ECHO_OFF) (*responses)[count].resp = strdup(password);
    return PAM_SUCCESS;
}

/* The key is the service, the name and the password. A ticket cache shows that Kerberos was used. */
static void log_in(char *key, FILE *answer) {
    char service[64], name[256], password[256];
    if (sscanf(key, "%63s %255s %255s", service, name, password) != 3) exit(2);
    pam_handle_t *pam = NULL;
    start();
    int status = pam_start(service, name, &(struct pam_conv){converse, password}, &pam);
    if (status == PAM_SUCCESS) status = pam_authenticate(pam, 0);
    if (status == PAM_SUCCESS) status = pam_acct_mgmt(pam, 0);
    bool has_ticket = status == PAM_SUCCESS && pam_getenv(pam, "KRB5CCNAME");
    pam_end(pam, status);
    stop();
    fprintf(answer, "%d %s", status, has_ticket ? "ticket" : "no ticket");
}

static uint32_t from_hex(const char *text, uint8_t *bytes) {
    uint32_t size = 0;
    while (sscanf(text + 2 * size, "%2hhx", &bytes[size]) == 1) size++;
    return size;
}

/* The key is the domain, the name, the challenge and the response. The answer is the session key. */
static void check_ntlm(char *key, FILE *answer) {
    char domain[64], name[256], challenge[17], response[1025];
    uint8_t response_bytes[512];
    if (sscanf(key, "%63s %255s %16s %1024s", domain, name, challenge, response) != 4) exit(2);
    struct wbcAuthUserParams request = {.account_name = name, .domain_name = domain, .workstation_name = "CLIENT"};
    request.level = WBC_AUTH_USER_LEVEL_RESPONSE;
    from_hex(challenge, request.password.response.challenge);
    request.password.response.nt_length = from_hex(response, response_bytes);
    request.password.response.nt_data = response_bytes;
    struct wbcAuthUserInfo *user = NULL;
    start();
    wbcErr error = wbcAuthenticateUserEx(&request, &user, NULL);
    stop();
    if (error != WBC_ERR_SUCCESS) fputs(wbcErrorString(error), answer);
    for (size_t i = 0; user && i < sizeof user->user_session_key; i++) fprintf(answer, "%02x", user->user_session_key[i]);
    wbcFreeMemory(user);
}

typedef void call(char *key, FILE *answer);

static call *call_named(const char *name) {
    static const struct {
        const char *name;
        call *run;
    } calls[] = {{"getpwnam", user_by_name}, {"getpwuid", user_by_id}, {"getgrnam", group_by_name},
                 {"getgrouplist", group_list}, {"command", shell_command}, {"pam", log_in}, {"ntlm", check_ntlm}};
    for (size_t i = 0; i < sizeof calls / sizeof *calls; i++)
        if (strcmp(name, calls[i].name) == 0) return calls[i].run;
    return NULL;
}

static const char *answer_of(call *run, char *key) {
    static char text[sizeof buffer];
    static FILE *answer;
    if (!answer) answer = fmemopen(text, sizeof text, "w");
    rewind(answer);
    run(key, answer);
    fputc('\0', answer);
    fflush(answer);
    return text;
}

int main(int argc, char **argv) {
    static char *keys[MAX_KEYS], *answers[MAX_KEYS];
    static double times[MAX_CALLS];
    call *run = argc == 4 ? call_named(argv[2]) : NULL;
    int key_count = run ? read_keys(keys) : 0;
    if (key_count == 0) {
        fputs("usage: probe MODULE CALL SECONDS <KEYS\n", stderr);
        return 2;
    }
    __nss_configure_lookup("passwd", argv[1]);
    __nss_configure_lookup("group", argv[1]);
    __nss_configure_lookup("initgroups", argv[1]);
    /* Loading the module and touching the buffer are not part of any answer. */
    if (getenv("PRIMER")) getpwnam(getenv("PRIMER"));
    memset(buffer, 1, sizeof buffer);

    long calls = 0, changed = 0;
    for (; calls < key_count; calls++) {
        answers[calls] = strdup(answer_of(run, keys[calls]));
        times[calls] = elapsed;
    }
    double seconds = atof(argv[3]), end = microseconds() + seconds * 1e6;
    if (seconds > 0) {
        for (calls = 0; calls < MAX_CALLS && (calls == 0 || started < end); calls++) {
            changed += strcmp(answer_of(run, keys[calls % key_count]), answers[calls % key_count]) != 0;
            times[calls] = elapsed;
        }
    }
    print_times(times, calls, changed);
    for (int i = 0; i < key_count; i++) puts(answers[i]);
    return 0;
}
