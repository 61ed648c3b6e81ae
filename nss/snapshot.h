/* Searches in the snapshot. None makes a system call, and none trusts an offset or a size. */
#ifndef SIDBRIDGE_SNAPSHOT_H
#define SIDBRIDGE_SNAPSHOT_H

#include "../proto/shim.h"
#include "mapping.h"

/* A question: what kind of entry, by which name or id. */
struct query {
    enum sb_request kind;
    const char *name; /* NULL for a question by id */
    uint32_t id;
};

/* No account's name has a colon, and pam_unix looks up "pam_unix_non_existent:" at every local login. */
static inline bool could_be_name(const char *name) {
    size_t length = strnlen(name, SB_MAX_NAME + 1);
    return length > 0 && length <= SB_MAX_NAME && !memchr(name, ':', length);
}

/* The payload stays valid until the snapshot is released. */
bool snapshot_find(const struct snapshot *snapshot, const struct query *query, struct bytes *payload);
/* True when the name, id or listing is outside the daemon's scope. */
bool snapshot_rules_out(const struct snapshot *snapshot, const struct query *query);
bool snapshot_has_miss(const struct snapshot *snapshot, const struct query *query);
/* False only when the name is known to carry a domain. */
bool snapshot_is_short_name(const struct snapshot *snapshot, const char *name);

#endif
