#include "entries.h"

#include <grp.h>
#include <pwd.h>
#include <stdalign.h>
#include <stdlib.h>

#include "../proto/shim.h"

static const char USER_PASSWORD[] = "*";
static const char GROUP_PASSWORD[] = "x";

enum outcome decode_user(struct bytes payload, void *into) {
    const struct entry_target *target = into;
    struct sb_user user;
    if (!bytes_read(&payload, &user, sizeof user)) return MALFORMED;
    size_t text_size = sizeof user.lengths;
    for (size_t i = 0; i < sizeof user.lengths; i++) text_size += user.lengths[i];
    const uint8_t *text = bytes_take(&payload, text_size);
    if (!text) return MALFORMED;
    if (target->size < text_size + sizeof USER_PASSWORD) return SHORT_BUFFER;

    struct passwd *entry = target->entry;
    char **fields[] = {&entry->pw_name, &entry->pw_gecos, &entry->pw_dir, &entry->pw_shell};
    char *next = memcpy(target->buffer, text, text_size);
    for (size_t i = 0; i < sizeof user.lengths; i++) {
        *fields[i] = next;
        next += user.lengths[i];
        if (*next++ != '\0') return MALFORMED;
    }
    entry->pw_passwd = memcpy(next, USER_PASSWORD, sizeof USER_PASSWORD);
    entry->pw_uid = user.uid;
    entry->pw_gid = user.gid;
    return FOUND;
}

enum outcome decode_group(struct bytes payload, void *into) {
    const struct entry_target *target = into;
    struct sb_group group;
    if (!bytes_read(&payload, &group, sizeof group)) return MALFORMED;
    uint64_t name_count = (uint64_t)group.member_count + 1;
    const uint8_t *lengths = bytes_take(&payload, name_count);
    const uint8_t *text = bytes_take(&payload, group.text_size);
    if (!lengths || !text || group.text_size == 0) return MALFORMED;
    size_t padding = -(uintptr_t)target->buffer % alignof(char *);
    if (target->size < padding + name_count * sizeof(char *) + group.text_size + sizeof GROUP_PASSWORD)
        return SHORT_BUFFER;

    char **members = (void *)(target->buffer + padding);
    char *names = memcpy(members + name_count, text, group.text_size);
    /* One check after the loop covers every member: offsets only grow, and the last text ends in a NUL. */
    uint64_t offset = lengths[0] + 1u;
#pragma GCC unroll 8
    for (size_t i = 0; i < group.member_count; i++) {
        members[i] = (char *)((uintptr_t)names + (uintptr_t)offset);
        offset += lengths[i + 1] + 1u;
    }
    if (offset != group.text_size || names[group.text_size - 1] != '\0') return MALFORMED;
    members[group.member_count] = NULL;

    *(struct group *)target->entry = (struct group){
        .gr_name = names,
        .gr_passwd = memcpy(names + group.text_size, GROUP_PASSWORD, sizeof GROUP_PASSWORD),
        .gr_gid = group.gid,
        .gr_mem = members,
    };
    return FOUND;
}

static bool read_gids(struct bytes payload, struct bytes *gids) {
    struct sb_group_list list;
    if (!bytes_read(&payload, &list, sizeof list)) return false;
    uint64_t size = (uint64_t)list.count * sizeof(uint32_t);
    *gids = (struct bytes){bytes_take(&payload, size), (size_t)size};
    return gids->data != NULL;
}

bool group_list_holds(struct bytes payload, gid_t wanted) {
    struct bytes gids;
    if (!read_gids(payload, &gids)) return false;
    for (uint32_t gid; bytes_read(&gids, &gid, sizeof gid);)
        if (gid == wanted) return true;
    return false;
}

enum outcome decode_group_list(struct bytes payload, void *into) {
    const struct group_list_target *target = into;
    struct bytes gids;
    if (!read_gids(payload, &gids)) return MALFORMED;
    for (uint32_t gid; bytes_read(&gids, &gid, sizeof gid);) {
        if (gid == target->primary) continue;
        if (target->limit > 0 && *target->count >= target->limit) break;
        if (*target->count >= *target->capacity) {
            long capacity = *target->count + 1 + (long)(gids.size / sizeof gid);
            if (target->limit > 0 && capacity > target->limit) capacity = target->limit;
            gid_t *grown = reallocarray(*target->gids, (size_t)capacity, sizeof *grown);
            if (!grown) return NO_MEMORY;
            *target->gids = grown;
            *target->capacity = capacity;
        }
        (*target->gids)[(*target->count)++] = gid;
    }
    return FOUND;
}
