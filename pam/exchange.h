/* One PAM call, decided by the daemon: the module reports what it sees and does what it is told. */
#ifndef SIDBRIDGE_EXCHANGE_H
#define SIDBRIDGE_EXCHANGE_H

#include <security/pam_modules.h>

#include "../proto/shim.h"

struct pam_call {
    pam_handle_t *handle;
    enum sb_request type;
    int flags;
    int argc;
    const char **argv;
    const char *user;
    int questions; /* how many the user has answered */
};

enum { NO_DAEMON = -1 };

/* Returns a PAM code, or NO_DAEMON. */
int exchange(struct pam_call *call);

void free_secret(char *secret);

#endif
