/* Asks the local peerd for its report. */
#include <string.h>

#include "common/proto/channel.h"
#include "vmcachectl/ctl.h"

#define TIMEOUT (4 * SECOND)
#define REPORT_MAX_BYTES (16 * MIB)

static int receive_report(int socket, json_t **report)
{
	CLEANUP(inbox_free) struct inbox inbox = { .socket = socket };
	nanoseconds deadline = monotonic_now() + TIMEOUT;
	AUTO_FREE char *text = NULL;
	struct frame frame;
	size_t length = 0;

	do {
		int error = channel_receive(&inbox, &frame, deadline);

		if (error)
			return error;
		if (frame.header.type != FRAME_REPORT || length > REPORT_MAX_BYTES)
			return -EPROTO;
		text = must_realloc(text, length + frame.header.length);
		memcpy(text + length, frame.body, frame.header.length);
		length += frame.header.length;
	} while (!(frame.header.flags & FLAG_FINAL));
	*report = json_loadb(text, length, 0, NULL);
	return json_is_object(*report) ? 0 : -EPROTO;
}

int ask_peerd(const char *socket_path, json_t **report)
{
	AUTO_CLOSE int socket = channel_open(socket_path, frame_hello(ROLE_CONTROL, 0, ""));

	if (socket < 0)
		return socket;
	return channel_send(socket, (struct frame_header){ .type = FRAME_REPORT }, NULL, 0,
			    monotonic_now() + TIMEOUT)
		       ?: receive_report(socket, report);
}

const char *peerd_socket_of(const struct mount_entry *mount, const json_t *settings)
{
	const char *path = json_string_at(settings, "peerd_socket");

	return settings && (mount->owner == geteuid() || !strcmp(path, PEERD_SOCKET)) ? path : NULL;
}
