/*
 * The control socket's framing, which is one JSON object on each line, and helpers for JSON and
 * Unix sockets. docs/reference/control.md describes the messages.
 */
#pragma once

#include <jansson.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "common/base/util.h"

static inline void json_release(json_t **value)
{
	json_decref(*value);
}
#define AUTO_JSON CLEANUP(json_release)

/* Sends `message` as one line, and releases the caller's reference to it. */
int message_send(int socket, json_t *message);

/* Returns NULL at the end of the stream, or if the line is not a JSON object or exceeds `limit`. */
json_t *message_receive(FILE *stream, size_t limit);

/* Makes a JSON string from any bytes; see text_valid_utf8(). */
json_t *json_text(const char *bytes);

/*
 * These reach nested values by a path of keys joined by dots, such as "cache.evicted". json_put()
 * creates missing objects and takes the reference to `value`. A missing number reads as 0.
 */
void json_put(json_t *object, const char *path, json_t *value);
void json_put_number(json_t *object, const char *path, uint64_t number);
json_t *json_at(const json_t *object, const char *path);
uint64_t json_number_at(const json_t *object, const char *path);
const char *json_string_at(const json_t *object, const char *path); /* "" if missing */

int unix_address(const char *path, struct sockaddr_un *address);

/* Returns the user id at the other end of a Unix socket, or -1. */
uid_t unix_peer(int socket);
