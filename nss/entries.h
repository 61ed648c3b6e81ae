/* Turns a payload into what glibc's caller asked for. */
#ifndef SIDBRIDGE_ENTRIES_H
#define SIDBRIDGE_ENTRIES_H

#include <sys/types.h>

#include "bytes.h"

enum outcome { FOUND, ABSENT, UNAVAILABLE, NOT_STARTED, SHORT_BUFFER, NO_MEMORY, MALFORMED };

/* `entry` is a struct passwd or a struct group. */
struct entry_target {
    void *entry;
    char *buffer;
    size_t size;
};

/* The arguments of glibc's initgroups_dyn. */
struct group_list_target {
    gid_t primary;
    long *count;
    long *capacity;
    gid_t **gids;
    long limit;
};

typedef enum outcome decoder(struct bytes payload, void *target);

decoder decode_user;
decoder decode_group;
decoder decode_group_list;

bool group_list_holds(struct bytes payload, gid_t gid);

#endif
