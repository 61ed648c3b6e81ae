#include "local.h"

#include <stdio.h>
#include <stdlib.h>

static bool line_matches(const char *line, const struct query *query) {
    line += strspn(line, " \t");
    size_t name_length = strcspn(line, ":");
    if (line[0] == '#' || line[name_length] != ':') return false;
    if (query->name) return strncmp(line, query->name, name_length) == 0 && query->name[name_length] == '\0';
    const char *id = strchr(line + name_length + 1, ':');
    char *end;
    return id && strtoull(id + 1, &end, 10) == query->id && end != id + 1;
}

bool is_local(const struct query *query) {
    bool is_group = query->kind == SB_REQUEST_GROUP_BY_NAME || query->kind == SB_REQUEST_GROUP_BY_ID;
    /* c: no cancellation point; e: close on exec. */
    FILE *file = fopen(is_group ? SB_ETC_DIRECTORY "/group" : SB_ETC_DIRECTORY "/passwd", "rce");
    if (!file) return false;
    char *line = NULL;
    size_t capacity = 0;
    bool found = false;
    while (!found && getline(&line, &capacity, file) > 0) found = line_matches(line, query);
    free(line);
    fclose(file);
    return found;
}
