/* The host's own accounts, read straight from their files: asking NSS would come back to this module. */
#ifndef SIDBRIDGE_LOCAL_H
#define SIDBRIDGE_LOCAL_H

#include "snapshot.h"

/* Whether /etc/passwd or /etc/group, as fits the query, has exactly this name or id. */
bool is_local(const struct query *query);

#endif
