/* Converts between JavaScript values and C. */
#include <limits.h>
#include <string.h>

#include "addon.h"

static bool refuse(const call *from, const char *expectation) {
  napi_throw_type_error(from->env, NULL, expectation);
  return false;
}

bool read_bytes(const call *from, size_t index, krb5_data *bytes) {
  bool is_buffer = false;
  void *data;
  size_t length;
  napi_is_buffer(from->env, from->arguments[index], &is_buffer);
  if (!is_buffer || napi_get_buffer_info(from->env, from->arguments[index], &data, &length) != napi_ok ||
      length > INT_MAX) {
    return refuse(from, "a Buffer is expected");
  }
  /* An empty Buffer has no address, and the library passes what it gets to memcpy. */
  static char nothing[1];
  *bytes = (krb5_data){.length = (unsigned)length, .data = length == 0 ? nothing : data};
  return true;
}

bool read_integer(const call *from, size_t index, int64_t *integer) {
  return napi_get_value_int64(from->env, from->arguments[index], integer) == napi_ok ||
         refuse(from, "a number is expected");
}

bool read_name(const call *from, size_t index, char name[MAX_NAME]) {
  size_t length;
  napi_value value = from->arguments[index];
  if (napi_get_value_string_utf8(from->env, value, NULL, 0, &length) != napi_ok || length >= MAX_NAME ||
      napi_get_value_string_utf8(from->env, value, name, MAX_NAME, &length) != napi_ok || strlen(name) != length) {
    return refuse(from, "a name of under 1024 bytes with no NUL is expected");
  }
  return true;
}

bool read_key(const call *from, size_t index, krb5_keyblock *key) {
  int64_t type;
  krb5_data bytes;
  if (!read_integer(from, index, &type) || !read_bytes(from, index + 1, &bytes)) return false;
  *key = (krb5_keyblock){.enctype = (krb5_enctype)type, .length = bytes.length, .contents = (krb5_octet *)bytes.data};
  return true;
}

napi_value new_handle(napi_env env, const handle_kind *kind, void *object) {
  napi_value handle = new_object(env);
  if (napi_type_tag_object(env, handle, &kind->tag) != napi_ok ||
      napi_wrap(env, handle, object, kind->destroy, NULL, NULL) != napi_ok) {
    kind->destroy(env, object, NULL);
    return throw_message(env, "cannot make a handle", 0);
  }
  return handle;
}

static bool is_handle(const call *from, size_t index, const handle_kind *kind) {
  napi_valuetype type = napi_undefined;
  bool tagged = false;
  napi_typeof(from->env, from->arguments[index], &type);
  if (type == napi_object) napi_check_object_type_tag(from->env, from->arguments[index], &kind->tag, &tagged);
  return tagged;
}

bool read_handle(const call *from, size_t index, const handle_kind *kind, void **object) {
  return (is_handle(from, index, kind) && napi_unwrap(from->env, from->arguments[index], object) == napi_ok) ||
         refuse(from, "an open handle is expected");
}

napi_value release_handle(const call *from, const handle_kind *kind) {
  void *object;
  if (is_handle(from, 0, kind) && napi_remove_wrap(from->env, from->arguments[0], &object) == napi_ok) {
    kind->destroy(from->env, object, NULL);
  }
  return NULL;
}

napi_value new_bytes(napi_env env, const void *bytes, size_t length) {
  napi_value value = NULL;
  napi_create_buffer_copy(env, length, length == 0 ? "" : bytes, NULL, &value);
  return value;
}

napi_value new_boolean(napi_env env, bool truth) {
  napi_value value = NULL;
  napi_get_boolean(env, truth, &value);
  return value;
}

napi_value new_object(napi_env env) {
  napi_value value = NULL;
  napi_create_object(env, &value);
  return value;
}

void set_bytes(napi_env env, napi_value object, const char *name, const void *bytes, size_t length) {
  napi_set_named_property(env, object, name, new_bytes(env, bytes, length));
}

void set_number(napi_env env, napi_value object, const char *name, double number) {
  napi_value value;
  if (napi_create_double(env, number, &value) == napi_ok) napi_set_named_property(env, object, name, value);
}

void set_text(napi_env env, napi_value object, const char *name, const char *text, size_t length) {
  napi_value value;
  if (napi_create_string_utf8(env, text, length, &value) == napi_ok) napi_set_named_property(env, object, name, value);
}

void set_time(napi_env env, napi_value object, const char *name, krb5_timestamp seconds) {
  /* The library's times are unsigned from 2038 on. */
  set_number(env, object, name, (uint32_t)seconds * 1000.0);
}

napi_value throw_message(napi_env env, const char *message, double number) {
  napi_value text, error;
  if (napi_create_string_utf8(env, message, NAPI_AUTO_LENGTH, &text) == napi_ok &&
      napi_create_error(env, NULL, text, &error) == napi_ok) {
    set_number(env, error, "number", number);
    napi_throw(env, error);
  }
  return NULL;
}

napi_value throw_krb5(napi_env env, krb5_context context, krb5_error_code code) {
  const char *message = krb5_get_error_message(context, code);
  throw_message(env, message, code);
  krb5_free_error_message(context, message);
  return NULL;
}
