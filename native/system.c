/* System calls that Node lacks. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>

#include "addon.h"

napi_value peer_credentials(const call *from) {
  int64_t descriptor;
  if (!read_integer(from, 0, &descriptor)) return NULL;
  struct ucred peer;
  socklen_t length = sizeof peer;
  if (getsockopt((int)descriptor, SOL_SOCKET, SO_PEERCRED, &peer, &length) != 0) {
    return throw_message(from->env, strerror(errno), errno);
  }
  /* A socket that is not a connected Unix one has no peer, and says so with this uid. */
  if (peer.uid == (uid_t)-1) return throw_message(from->env, strerror(ENOTCONN), ENOTCONN);
  napi_value result = new_object(from->env);
  set_number(from->env, result, "uid", peer.uid);
  set_number(from->env, result, "gid", peer.gid);
  set_number(from->env, result, "pid", peer.pid);
  return result;
}

napi_value peer_groups(const call *from) {
  int64_t descriptor;
  if (!read_integer(from, 0, &descriptor)) return NULL;
  /* Asked with no room, the kernel says how much it needs. */
  socklen_t length = 0;
  if (getsockopt((int)descriptor, SOL_SOCKET, SO_PEERGROUPS, NULL, &length) != 0 && errno != ERANGE) {
    return throw_message(from->env, strerror(errno), errno);
  }
  gid_t *groups = malloc(length + 1);
  napi_value result = groups != NULL && getsockopt((int)descriptor, SOL_SOCKET, SO_PEERGROUPS, groups, &length) == 0
                          ? new_bytes(from->env, groups, length)
                          : throw_message(from->env, strerror(errno), errno);
  free(groups);
  return result;
}

napi_value try_lock(const call *from) {
  int64_t descriptor;
  if (!read_integer(from, 0, &descriptor)) return NULL;
  bool locked = flock((int)descriptor, LOCK_EX | LOCK_NB) == 0;
  if (!locked && errno != EWOULDBLOCK) return throw_message(from->env, strerror(errno), errno);
  return new_boolean(from->env, locked);
}
