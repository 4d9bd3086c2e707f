/*
 * Many clients of one peerd. Each mode but the last prints a count, and then stays connected.
 *
 *   peer_crowd dial TLS_DIR ADDR:PORT COUNT AT_ONCE   peers that dial once, and ping when they are
 *                                                     in; prints how many got in
 *   peer_crowd silent ADDR:PORT COUNT                 TCP connections that send nothing
 *   peer_crowd idle SOCKET COUNT                      local clients that only greet
 *   peer_crowd probe SOCKET SECONDS                   asks for reports, and prints the longest wait
 *                                                     in milliseconds
 */
#include <err.h>
#include <sys/resource.h>

#include "common/proto/channel.h"
#include "common/sys/daemon.h"
#include "peerd/peerd.h"

struct dialer {
	struct link *link;
	bool is_in, is_over;
};

static struct {
	struct event_base *base;
	struct credentials credentials;
	struct address address;
	struct dialer *dialers;
	size_t count, started, finished, in;
} crowd;

static void say(size_t count)
{
	printf("%zu\n", count);
	fflush(stdout);
}

static struct address resolve(const char *text)
{
	struct error_text error_text;
	struct addrinfo *found;
	struct address address;

	if (endpoint_resolve_local(text, &found, &error_text))
		errx(2, "%s: %s", text, error_text.text);
	address = address_of(found->ai_addr, found->ai_addrlen);
	freeaddrinfo(found);
	return address;
}

static void start_dialer(void);

static void finish(struct dialer *dialer, bool is_in)
{
	if (dialer->is_over)
		return;
	dialer->is_over = true;
	dialer->is_in = is_in;
	crowd.in += is_in;
	if (crowd.started < crowd.count)
		start_dialer();
	if (++crowd.finished == crowd.count)
		say(crowd.in);
}

static void ping(const struct dialer *dialer)
{
	link_send(dialer->link, (struct frame_header){ .type = FRAME_PING }, NULL, 0);
}

static void on_secured(void *owner)
{
	struct hello hello = frame_hello(ROLE_PEER, random_seed(), "");
	const struct dialer *dialer = owner;

	link_send(dialer->link, (struct frame_header){ .type = FRAME_HELLO }, &hello,
		  sizeof(hello));
	ping(dialer);
}

static void on_frame(void *owner, const struct frame *frame)
{
	if (frame->header.type == FRAME_PONG)
		finish(owner, true);
}

static void on_closed(void *owner, const char *cause)
{
	struct dialer *dialer = owner;

	(void)cause;
	crowd.in -= dialer->is_in;
	dialer->is_in = false;
	finish(dialer, false);
}

/* It dials from the address that it dials, which the certificate must therefore name. */
static void start_dialer(void)
{
	static const struct link_handler handler = { on_secured, on_frame, on_closed };
	struct dialer *dialer = &crowd.dialers[crowd.started++];
	int socket = address_dial(&crowd.address, &crowd.address);
	SSL *tls = credentials_open(&crowd.credentials);

	if (socket < 0 || !tls)
		errx(1, "cannot dial: %s", strerror(socket < 0 ? -socket : ENOMEM));
	SSL_set_connect_state(tls);
	dialer->link = link_open(crowd.base, socket, tls, &handler, dialer);
}

static void on_heartbeat(int fd, short what, void *argument)
{
	(void)fd, (void)what, (void)argument;
	for (size_t i = 0; i < crowd.started; i++)
		if (crowd.dialers[i].is_in)
			ping(&crowd.dialers[i]);
}

static void dial(const char *tls_dir, const char *address, size_t count, size_t at_once)
{
	struct error_text error_text;

	if (credentials_load(tls_dir, "", &crowd.credentials, &error_text))
		errx(2, "%s", error_text.text);
	/* It stands for many machines, none of which would keep peerd waiting. */
	setpriority(PRIO_PROCESS, 0, PRIO_MIN);
	crowd.base = event_base_new();
	crowd.address = resolve(address);
	crowd.count = count;
	crowd.dialers = must_alloc(count * sizeof(*crowd.dialers));
	while (crowd.started < MIN(count, at_once))
		start_dialer();
	event_add(event_new(crowd.base, -1, EV_PERSIST, on_heartbeat, NULL),
		  &(struct timeval){ .tv_sec = 1 });
	event_base_dispatch(crowd.base);
}

static int open_control(const char *path)
{
	int socket;

	/* The listener's backlog may be full. */
	while ((socket = channel_open(path, frame_hello(ROLE_CONTROL, 0, ""))) == -EAGAIN)
		sleep_for(MILLISECOND);
	return socket;
}

static void stay_connected(const char *where, size_t count, bool locally)
{
	struct address address = locally ? (struct address){ 0 } : resolve(where);
	size_t connected = 0;

	while (count--)
		connected += (locally ? open_control(where) : address_dial(&address, NULL)) >= 0;
	say(connected);
	pause();
}

static void probe(const char *path, nanoseconds duration)
{
	struct inbox inbox = { .socket = open_control(path) };
	nanoseconds end = monotonic_now() + duration, longest = 0;
	struct frame frame;

	for (nanoseconds began; (began = monotonic_now()) < end; sleep_for(MILLISECOND)) {
		if (channel_send(inbox.socket, (struct frame_header){ .type = FRAME_REPORT }, NULL,
				 0, NO_DEADLINE) ||
		    channel_receive(&inbox, &frame, began + 30 * SECOND))
			errx(1, "peerd does not answer");
		longest = MAX(longest, monotonic_now() - began);
	}
	say(longest / MILLISECOND);
}

int main(int argc, char **argv)
{
	size_t number = argc > 3 ? strtoul(argv[argc - 1], NULL, 10) : 0;

	daemon_prepare();
	if (argc == 6 && !strcmp(argv[1], "dial"))
		dial(argv[2], argv[3], strtoul(argv[4], NULL, 10), number);
	else if (argc == 4 && !strcmp(argv[1], "probe"))
		probe(argv[2], (nanoseconds)number * SECOND);
	else if (argc == 4)
		stay_connected(argv[2], number, !strcmp(argv[1], "idle"));
	else
		errx(2, "usage: see the head of tests/tools/peer_crowd.c");
	return 0;
}
