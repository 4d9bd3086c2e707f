/*
 * Collects the replies for one scrape. All mounts are asked in parallel, so that the waits for
 * those that hang do not add up and make the scrape time out.
 */
#include "common/base/thread_group.h"
#include "common/proto/frame.h"
#include "vmcachectl/exposition.h"
#include "vmcachectl/metrics.h"

struct inquiry {
	const struct mount_entry *mount;
	json_t *status, *settings, *report;
	struct error_text error_text;
};

static void inquire(void *argument)
{
	struct inquiry *inquiry = argument;
	const char *socket;

	inquiry->status = ask_briefly(inquiry->mount, "status", &inquiry->error_text);
	if (inquiry->status)
		inquiry->settings = ask_briefly(inquiry->mount, "get", &inquiry->error_text);
	socket = peerd_socket_of(inquiry->mount, inquiry->settings);
	if (socket)
		ask_peerd(socket, &inquiry->report);
}

/*
 * Adds one mount's replies to the page, and releases them. `sockets` names each peerd that is
 * already on the page, since mounts may share one.
 */
static void enter(json_t *page, json_t *sockets, const struct inquiry *inquiry)
{
	AUTO_JSON json_t *status = inquiry->status, *settings = inquiry->settings,
			 *report = inquiry->report;
	const char *socket = peerd_socket_of(inquiry->mount, settings);

	metrics_add_mount(page, inquiry->mount->mount_point, status);
	if (socket && !json_object_get(sockets, socket)) {
		json_object_set_new(sockets, socket, json_true());
		metrics_add_peerd(page, socket, report);
	}
}

char *metrics_collect(const struct invocation *invocation, struct error_text *error_text)
{
	AUTO_JSON json_t *page = json_object(), *sockets = json_object(), *report = NULL;
	AUTO_FREE struct inquiry *inquiries = NULL;
	struct thread_group threads = { 0 };
	size_t count = 0;

	*error_text->text = '\0';
	FOR_EACH_MOUNT(mount, invocation) {
		inquiries = must_realloc(inquiries, (count + 1) * sizeof(*inquiries));
		inquiries[count++] = (struct inquiry){ .mount = mount };
	}
	for (size_t i = 0; i < count; i++)
		if (thread_group_start(&threads, "inquiry", inquire, &inquiries[i]))
			inquire(&inquiries[i]);
	thread_group_wait(&threads);
	for (size_t i = 0; i < count; i++) {
		enter(page, sockets, &inquiries[i]);
		if (*inquiries[i].error_text.text)
			*error_text = inquiries[i].error_text;
	}
	if (invocation->named_mount && !count) {
		metrics_add_mount(page, invocation->named_mount, NULL);
		error_text_set(error_text, 0, "%s: not a vmcachefs mount point",
			       invocation->named_mount);
	}
	if (!json_object_size(sockets)) {
		ask_peerd(PEERD_SOCKET, &report);
		metrics_add_peerd(page, PEERD_SOCKET, report);
	}
	return page_text(page);
}
