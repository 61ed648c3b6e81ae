/* The functions that glibc calls for `sidbridge` in nsswitch.conf. */
#include <errno.h>
#include <grp.h>
#include <nss.h>
#include <pwd.h>

#include "lookup.h"

#pragma GCC visibility push(default)

/* glibc holds a lock of its own around each database's set, get and end calls. */
static struct listing users = {.kind = SB_REQUEST_ALL_USERS, .decode = decode_user};
static struct listing groups = {.kind = SB_REQUEST_ALL_GROUPS, .decode = decode_group};

static enum nss_status report(enum outcome outcome, int *error) {
    static const struct {
        enum nss_status status;
        int error;
    } reports[] = {
        [ABSENT] = {NSS_STATUS_NOTFOUND, ENOENT},
        [UNAVAILABLE] = {NSS_STATUS_UNAVAIL, EAGAIN},
        /* Early in a boot, tools such as systemd-sysusers give up on any other error. */
        [NOT_STARTED] = {NSS_STATUS_UNAVAIL, ENOENT},
        [SHORT_BUFFER] = {NSS_STATUS_TRYAGAIN, ERANGE},
        [NO_MEMORY] = {NSS_STATUS_TRYAGAIN, ENOMEM},
        [MALFORMED] = {NSS_STATUS_UNAVAIL, EBADMSG},
    };
    if (outcome == FOUND) return NSS_STATUS_SUCCESS;
    *error = reports[outcome].error;
    return reports[outcome].status;
}

/* In a listing, glibc passes on an error only with TRYAGAIN: anything else would look like the end of the list. */
static enum nss_status report_next(struct listing *listing, struct entry_target target, int *error) {
    enum outcome outcome = listing_next(listing, &target);
    enum nss_status status = report(outcome, error);
    return outcome == UNAVAILABLE || outcome == MALFORMED ? NSS_STATUS_TRYAGAIN : status;
}

enum nss_status _nss_sidbridge_getpwnam_r(const char *name, struct passwd *entry, char *buffer, size_t size,
                                          int *error) {
    struct query query = {.kind = SB_REQUEST_USER_BY_NAME, .name = name ? name : ""};
    return report(look_up(&query, decode_user, &(struct entry_target){entry, buffer, size}), error);
}

enum nss_status _nss_sidbridge_getpwuid_r(uid_t uid, struct passwd *entry, char *buffer, size_t size, int *error) {
    struct query query = {.kind = SB_REQUEST_USER_BY_ID, .id = uid};
    return report(look_up(&query, decode_user, &(struct entry_target){entry, buffer, size}), error);
}

enum nss_status _nss_sidbridge_getgrnam_r(const char *name, struct group *entry, char *buffer, size_t size,
                                          int *error) {
    struct query query = {.kind = SB_REQUEST_GROUP_BY_NAME, .name = name ? name : ""};
    return report(look_up(&query, decode_group, &(struct entry_target){entry, buffer, size}), error);
}

enum nss_status _nss_sidbridge_getgrgid_r(gid_t gid, struct group *entry, char *buffer, size_t size, int *error) {
    struct query query = {.kind = SB_REQUEST_GROUP_BY_ID, .id = gid};
    return report(look_up(&query, decode_group, &(struct entry_target){entry, buffer, size}), error);
}

enum nss_status _nss_sidbridge_initgroups_dyn(const char *name, gid_t primary, long *count, long *capacity,
                                              gid_t **gids, long limit, int *error) {
    struct query query = {.kind = SB_REQUEST_GROUP_LIST, .name = name ? name : ""};
    struct group_list_target target = {primary, count, capacity, gids, limit};
    return report(look_up(&query, decode_group_list, &target), error);
}

enum nss_status _nss_sidbridge_getpwent_r(struct passwd *entry, char *buffer, size_t size, int *error) {
    return report_next(&users, (struct entry_target){entry, buffer, size}, error);
}

enum nss_status _nss_sidbridge_getgrent_r(struct group *entry, char *buffer, size_t size, int *error) {
    return report_next(&groups, (struct entry_target){entry, buffer, size}, error);
}

enum nss_status _nss_sidbridge_endpwent(void) {
    listing_reset(&users);
    return NSS_STATUS_SUCCESS;
}

enum nss_status _nss_sidbridge_endgrent(void) {
    listing_reset(&groups);
    return NSS_STATUS_SUCCESS;
}

enum nss_status _nss_sidbridge_setpwent(int stay_open __attribute__((unused))) {
    return _nss_sidbridge_endpwent();
}

enum nss_status _nss_sidbridge_setgrent(int stay_open __attribute__((unused))) {
    return _nss_sidbridge_endgrent();
}

#pragma GCC visibility pop
