/* Sends and receives lines of JSON, and reads and writes nested JSON values by path. */
#include "common/sys/message.h"

#include <string.h>

#include "common/base/text.h"

int message_send(int socket, json_t *message)
{
	AUTO_FREE char *text = json_dumps(message, JSON_COMPACT);
	AUTO_FREE char *line = must_format("%s\n", text ? text : "{}");

	json_decref(message);
	for (size_t sent = 0, length = strlen(line); sent < length;) {
		ssize_t result = send(socket, line + sent, length - sent, MSG_NOSIGNAL);

		if (result < 0 && errno != EINTR)
			return -errno;
		sent += MAX(result, 0);
	}
	return 0;
}

json_t *message_receive(FILE *stream, size_t limit)
{
	AUTO_FREE char *line = NULL;
	size_t length = 0, capacity = 0;
	json_t *message;

	for (int byte; (byte = getc(stream)) != '\n';) {
		if (byte == EOF || length == limit)
			return NULL;
		if (length == capacity) {
			capacity = 2 * capacity + 256;
			line = must_realloc(line, capacity);
		}
		line[length++] = (char)byte;
	}
	message = length ? json_loadb(line, length, 0, NULL) : NULL;
	if (json_is_object(message))
		return message;
	json_decref(message);
	return NULL;
}

json_t *json_text(const char *bytes)
{
	AUTO_FREE char *text = text_valid_utf8(bytes);

	return json_string(text);
}

void json_put(json_t *object, const char *path, json_t *value)
{
	for (const char *dot; (dot = strchr(path, '.')); path = dot + 1) {
		if (!json_object_getn(object, path, dot - path))
			json_object_setn_new(object, path, dot - path, json_object());
		object = json_object_getn(object, path, dot - path);
	}
	json_object_set_new(object, path, value);
}

void json_put_number(json_t *object, const char *path, uint64_t number)
{
	json_put(object, path, json_integer((json_int_t)number));
}

json_t *json_at(const json_t *object, const char *path)
{
	for (const char *dot; (dot = strchr(path, '.')); path = dot + 1)
		object = json_object_getn(object, path, dot - path);
	return json_object_get(object, path);
}

uint64_t json_number_at(const json_t *object, const char *path)
{
	return json_integer_value(json_at(object, path));
}

const char *json_string_at(const json_t *object, const char *path)
{
	const char *text = json_string_value(json_at(object, path));

	return text ? text : "";
}

int unix_address(const char *path, struct sockaddr_un *address)
{
	*address = (struct sockaddr_un){ .sun_family = AF_UNIX };
	if (strlen(path) >= sizeof(address->sun_path))
		return -ENAMETOOLONG;
	memcpy(address->sun_path, path, strlen(path));
	return 0;
}

uid_t unix_peer(int socket)
{
	struct ucred peer;
	socklen_t size = sizeof(peer);

	return getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) ? (uid_t)-1 : peer.uid;
}
