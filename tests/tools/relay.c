/*
 * relay ADDRESS PORT TARGET_PORT MILLISECONDS
 *
 * A slow network, for kernels without netem. It passes TCP connections on to another port of the
 * same address. After SIGUSR1, and until SIGUSR2, what the target sends arrives that much later.
 */
#include <arpa/inet.h>
#include <err.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <event2/listener.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>

static struct event_base *base;
static struct sockaddr_in target = { .sin_family = AF_INET };
static struct timeval delay;
static bool is_slow;

struct pair {
	struct bufferevent *client, *server;
	size_t parcels; /* delayed and not yet delivered; the pair is not freed before them */
	struct evbuffer *delayed;
};

struct parcel {
	struct pair *pair;
	size_t length;
};

static void free_if_done(struct pair *pair)
{
	if (pair->client || pair->parcels)
		return;
	evbuffer_free(pair->delayed);
	free(pair);
}

static void deliver(evutil_socket_t unused, short events, void *argument)
{
	struct parcel *parcel = argument;
	struct pair *pair = parcel->pair;

	(void)unused, (void)events;
	if (pair->client)
		evbuffer_remove_buffer(pair->delayed, bufferevent_get_output(pair->client),
				       parcel->length);
	free(parcel);
	pair->parcels--;
	free_if_done(pair);
}

static void pass_on(struct bufferevent *from, void *argument)
{
	struct pair *pair = argument;
	struct evbuffer *input = bufferevent_get_input(from);
	struct parcel *parcel;

	if (from == pair->client) {
		bufferevent_write_buffer(pair->server, input);
		return;
	}
	parcel = malloc(sizeof(*parcel));
	if (!parcel)
		err(1, "malloc");
	*parcel = (struct parcel){ pair, evbuffer_get_length(input) };
	evbuffer_add_buffer(pair->delayed, input);
	pair->parcels++;
	event_base_once(base, -1, EV_TIMEOUT, deliver, parcel, is_slow ? &delay : NULL);
}

static void hang_up(struct bufferevent *side, short events, void *argument)
{
	struct pair *pair = argument;

	(void)side;
	if (events & BEV_EVENT_CONNECTED)
		return;
	bufferevent_free(pair->client);
	bufferevent_free(pair->server);
	pair->client = NULL;
	free_if_done(pair);
}

static struct bufferevent *open_side(struct pair *pair, int fd)
{
	struct bufferevent *side = bufferevent_socket_new(base, fd, BEV_OPT_CLOSE_ON_FREE);

	if (!side || setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int)))
		err(1, "socket");
	bufferevent_setcb(side, pass_on, NULL, hang_up, pair);
	bufferevent_enable(side, EV_READ);
	return side;
}

static void accepted(struct evconnlistener *listener, evutil_socket_t fd, struct sockaddr *source,
		     int length, void *unused)
{
	struct pair *pair = calloc(1, sizeof(*pair));

	(void)listener, (void)source, (void)length, (void)unused;
	if (!pair)
		err(1, "calloc");
	pair->delayed = evbuffer_new();
	pair->client = open_side(pair, fd);
	pair->server = open_side(pair, socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0));
	bufferevent_socket_connect(pair->server, (struct sockaddr *)&target, sizeof(target));
}

static void set_speed(evutil_socket_t number, short events, void *unused)
{
	(void)events, (void)unused;
	is_slow = number == SIGUSR1;
}

int main(int argc, char **argv)
{
	struct sockaddr_in own;

	if (argc != 5 || inet_pton(AF_INET, argv[1], &target.sin_addr) != 1)
		errx(2, "usage: relay ADDRESS PORT TARGET_PORT MILLISECONDS");
	own = target;
	own.sin_port = htons(atoi(argv[2]));
	target.sin_port = htons(atoi(argv[3]));
	delay = (struct timeval){ atoi(argv[4]) / 1000, atoi(argv[4]) % 1000 * 1000 };
	signal(SIGPIPE, SIG_IGN);
	base = event_base_new();
	event_add(evsignal_new(base, SIGUSR1, set_speed, NULL), NULL);
	event_add(evsignal_new(base, SIGUSR2, set_speed, NULL), NULL);
	if (!evconnlistener_new_bind(base, accepted, NULL, LEV_OPT_REUSEABLE, -1,
				     (struct sockaddr *)&own, sizeof(own)))
		err(1, "listen");
	return event_base_dispatch(base);
}
