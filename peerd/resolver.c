/*
 * Resolves the peer= settings with getaddrinfo(). That blocks, so each name is looked up on a
 * thread of its own, which wakes the event loop through a pipe when it is done.
 */
#include <fcntl.h>

#include "peerd/peerd.h"

#define RESOLVE_INTERVAL (10 * SECOND)

/* `error` and `addresses` belong to the thread until it has sent this pointer through the pipe. */
struct lookup {
	LIST_ENTRY(lookup) link;
	pthread_t thread;
	char *name;
	int done, error;
	struct addrinfo *addresses;
};

struct resolver {
	int ends[2];
	struct event *arrival, *timer;
	LIST_HEAD(, lookup) lookups;
};

int resolve_peer(const char *text, int flags, struct addrinfo **addresses)
{
	const struct addrinfo hints = { .ai_flags = flags, .ai_socktype = SOCK_STREAM };
	struct endpoint endpoint;
	struct error_text error_text;

	return endpoint_parse(text, &endpoint, &error_text)
		       ?: getaddrinfo(endpoint.host, endpoint.port, &hints, addresses);
}

static void *run_lookup(void *argument)
{
	struct lookup *lookup = argument;

	lookup->error = resolve_peer(lookup->name, 0, &lookup->addresses);
	if (write(lookup->done, &argument, sizeof(argument)) < 0)
		log_warning("cannot pass on the addresses of %s: %s", lookup->name,
			    strerror(errno));
	return NULL;
}

static void free_lookup(struct lookup *lookup)
{
	LIST_REMOVE(lookup, link);
	if (lookup->addresses)
		freeaddrinfo(lookup->addresses);
	free(lookup->name);
	free(lookup);
}

/* The old addresses stay, since a name server's outage is no reason to drop peers. */
static void note_failure(struct peer_setting *setting, int error)
{
	AUTO_FREE char *before = setting->problem;

	setting->problem = must_format("its name does not resolve: %s", gai_strerror(error));
	if (!before || strcmp(before, setting->problem) != 0)
		log_sparingly("peer=%s: %s; trying again", setting->text, gai_strerror(error));
}

static void on_arrival(int fd, short what, void *peerd)
{
	struct peer_setting *setting;
	struct lookup *lookup;
	void *sent;

	(void)what;
	if (read(fd, &sent, sizeof(sent)) != sizeof(sent))
		return;
	lookup = sent;
	pthread_join(lookup->thread, NULL);
	setting = peers_find_setting(peerd, lookup->name);
	if (setting && lookup->error) {
		note_failure(setting, lookup->error);
	} else if (setting) {
		free(setting->problem);
		setting->problem = NULL;
		peers_update(peerd, setting, lookup->addresses);
	}
	free_lookup(lookup);
}

static void start_lookup(struct resolver *resolver, const char *name)
{
	struct lookup *lookup;

	LIST_FOREACH(lookup, &resolver->lookups, link)
		if (!strcmp(lookup->name, name))
			return;
	lookup = must_alloc(sizeof(*lookup));
	lookup->name = must_format("%s", name);
	lookup->done = resolver->ends[1];
	LIST_INSERT_HEAD(&resolver->lookups, lookup, link);
	if (thread_start(&lookup->thread, "resolve", run_lookup, lookup))
		free_lookup(lookup);
}

void resolver_refresh(struct peerd *peerd)
{
	struct peer_setting *setting;

	TAILQ_FOREACH(setting, &peerd->peer_settings, link) {
		struct addrinfo *addresses;

		if (resolve_peer(setting->text, AI_NUMERICHOST, &addresses)) {
			start_lookup(peerd->resolver, setting->text);
		} else {
			peers_update(peerd, setting, addresses);
			freeaddrinfo(addresses);
		}
	}
	peers_tick(peerd);
}

static void on_timer(int fd, short what, void *peerd)
{
	(void)fd, (void)what;
	resolver_refresh(peerd);
}

int resolver_start(struct peerd *peerd)
{
	const struct timeval interval = to_timeval(RESOLVE_INTERVAL);
	struct resolver *resolver = must_alloc(sizeof(*resolver));

	if (pipe2(resolver->ends, O_CLOEXEC) < 0) {
		free(resolver);
		return -errno;
	}
	resolver->arrival =
		event_new(peerd->base, resolver->ends[0], EV_READ | EV_PERSIST, on_arrival, peerd);
	resolver->timer = event_new(peerd->base, -1, EV_PERSIST, on_timer, peerd);
	event_add(resolver->arrival, NULL);
	event_add(resolver->timer, &interval);
	peerd->resolver = resolver;
	resolver_refresh(peerd);
	return 0;
}

void resolver_stop(struct peerd *peerd)
{
	AUTO_FREE struct resolver *resolver = peerd->resolver;

	if (!resolver)
		return;
	for (struct lookup *lookup = LIST_FIRST(&resolver->lookups), *next; lookup; lookup = next) {
		next = LIST_NEXT(lookup, link);
		pthread_join(lookup->thread, NULL);
		free_lookup(lookup);
	}
	event_free(resolver->arrival);
	event_free(resolver->timer);
	close(resolver->ends[0]);
	close(resolver->ends[1]);
}
