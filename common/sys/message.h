/* The control socket's framing: one JSON object on each line. docs/reference/control.md has the messages. */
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

/* Consumes `message`. */
int message_send(int socket, json_t *message);

/* NULL at the end of the stream, or if the line is no JSON object or longer than `limit`. */
json_t *message_receive(FILE *stream, size_t limit);

/* A JSON string from any bytes; see text_valid_utf8(). */
json_t *json_text(const char *bytes);

/* Paths are keys joined by dots. Putting consumes `value`; a missing number reads as 0. */
void json_put(json_t *object, const char *path, json_t *value);
void json_put_number(json_t *object, const char *path, uint64_t number);
json_t *json_at(const json_t *object, const char *path);
uint64_t json_number_at(const json_t *object, const char *path);
const char *json_string_at(const json_t *object, const char *path); /* "" if missing */

int unix_address(const char *path, struct sockaddr_un *address);

/* The user at the other end of a Unix socket, or -1. */
uid_t unix_peer(int socket);
