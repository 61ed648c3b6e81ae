/*
 * pam-script SERVICE USER RHOST STEP...: takes PAM's phases in one transaction, until one fails.
 * Prompts are answered from standard input, where each answer ends with a NUL.
 * It prints records of a kind, a space and a text, each ended by a NUL.
 * A step that is no phase is a shell command, run in PAM's environment.
 */
#include <security/pam_appl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const struct {
  const char *name;
  int (*call)(pam_handle_t *, int);
  int flags;
} phases[] = {
    {"authenticate", pam_authenticate, 0},
    {"account", pam_acct_mgmt, 0},
    {"setcred", pam_setcred, PAM_ESTABLISH_CRED},
    {"refresh-cred", pam_setcred, PAM_REFRESH_CRED},
    {"delete-cred", pam_setcred, PAM_DELETE_CRED},
    {"open-session", pam_open_session, 0},
    {"close-session", pam_close_session, 0},
    {"password", pam_chauthtok, 0},
    {"expired-password", pam_chauthtok, PAM_CHANGE_EXPIRED_AUTHTOK},
};

static int converse(int count, const struct pam_message **messages, struct pam_response **responses, void *unused) {
  (void)unused;
  struct pam_response *answers = calloc((size_t)count, sizeof *answers);
  if (answers == NULL) return PAM_BUF_ERR;
  for (int i = 0; i < count; i++) {
    int asks = messages[i]->msg_style == PAM_PROMPT_ECHO_OFF || messages[i]->msg_style == PAM_PROMPT_ECHO_ON;
    size_t size = 0;
    printf("%s %s%c", asks ? "prompt" : "message", messages[i]->msg, 0);
    if (asks && getdelim(&answers[i].resp, &size, 0, stdin) < 0) {
      while (i >= 0) free(answers[i--].resp);
      free(answers);
      return PAM_CONV_ERR;
    }
  }
  *responses = answers;
  return PAM_SUCCESS;
}

static void run_command(pam_handle_t *pam, const char *command) {
  for (char **variable = pam_getenvlist(pam); variable != NULL && *variable != NULL; variable++) putenv(*variable);
  printf("output ");
  fflush(stdout);
  if (system(command) != 0) printf("(failed)");
  putchar(0);
}

static int take_step(pam_handle_t *pam, const char *step) {
  for (size_t i = 0; i < sizeof phases / sizeof *phases; i++) {
    if (strcmp(step, phases[i].name) != 0) continue;
    int code = phases[i].call(pam, phases[i].flags);
    printf("code %d%c", code, 0);
    return code;
  }
  run_command(pam, step);
  return PAM_SUCCESS;
}

int main(int argc, char **argv) {
  const struct pam_conv conversation = {converse, NULL};
  pam_handle_t *pam = NULL;
  if (argc < 5 || pam_start(argv[1], argv[2], &conversation, &pam) != PAM_SUCCESS) return 2;
  if (*argv[3] != 0) pam_set_item(pam, PAM_RHOST, argv[3]);

  int code = PAM_SUCCESS;
  for (int i = 4; i < argc; i++) {
    /* As login does, go on to a change of password that the account phase asks for. */
    int changes = code == PAM_NEW_AUTHTOK_REQD && strcmp(argv[i], "expired-password") == 0;
    if (code != PAM_SUCCESS && !changes) break;
    code = take_step(pam, argv[i]);
  }

  const void *user = NULL;
  if (pam_get_item(pam, PAM_USER, &user) == PAM_SUCCESS && user != NULL) printf("user %s%c", (const char *)user, 0);
  for (char **variable = pam_getenvlist(pam); variable != NULL && *variable != NULL; variable++) {
    printf("env %s%c", *variable, 0);
  }
  pam_end(pam, code);
  return 0;
}
