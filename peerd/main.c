/* peerd: starting, reloading and stopping. */
#include <malloc.h>
#include <signal.h>

#include "common/sys/closer.h"
#include "common/sys/daemon.h"
#include "common/sys/message.h"
#include "peerd/peerd.h"

/* Long work is done in slices of this length, between which all waiting events are handled. */
#define BACKGROUND_SLICE MILLISECOND

#define REVIEW_INTERVAL (SECOND * 3600 * 24)

/* systemd runs --check before a reload, and a failing name service must not hold up a revocation.
 */
#define LOOKUP_TIME (10 * SECOND)

static struct invocation invocation;

static void log_finding(const char *detail, const char *remedy, void *context)
{
	(void)context;
	log_warning("%s; %s", detail, remedy);
}

static int load_credentials(const struct config *config, struct credentials *credentials,
			    struct error_text *error_text)
{
	*credentials = (struct credentials){ 0 };
	if (!*config->listen && !*config->peer.texts)
		return 0;
	if (credentials_load(config->tls_dir, config->tls_issuer, credentials, error_text))
		return -EINVAL;
	credentials_review(credentials, log_finding, NULL);
	return 0;
}

/* Undoes the change of a setting that cannot be reloaded, with a warning. */
static void keep_setting(const char *name, const char *running, char *wanted)
{
	if (strcmp(running, wanted) != 0)
		log_warning("%s changes only when peerd is restarted", name);
	memcpy(wanted, running, strlen(running) + 1);
}

static int reload(struct peerd *peerd, struct error_text *error_text)
{
	AUTO_FREE struct config *config = must_alloc(sizeof(*config));
	struct credentials credentials;
	struct session *session;
	int error = config_read(&invocation, config, error_text);

	if (error)
		return error;
	keep_setting("listen", peerd->config.listen, config->listen);
	keep_setting("socket", peerd->config.socket, config->socket);
	error = load_credentials(config, &credentials, error_text);
	if (error)
		return error;
	/* If the CA or our certificate has changed, every peer must go through a new handshake. */
	TAILQ_FOREACH(session, &peerd->sessions, link)
		if (session->address.length &&
		    !digest_equal(&credentials.files, &peerd->credentials.files))
			link_end(session->wire);
	credentials_free(&peerd->credentials);
	peerd->credentials = credentials;
	sessions_judge(peerd);
	if (config->summary_memory > peerd->config.summary_memory)
		pools_relist(peerd);
	peerd->config = *config;
	log_set_level(config->log_level);
	listeners_permit(peerd);
	membership_reload(peerd);
	lent_reload(peerd);
	peers_reload(peerd);
	resolver_refresh(peerd);
	peerd->reloads++;
	mounts_inform(peerd);
	return 0;
}

static void on_signal(int signal, short what, void *argument)
{
	struct peerd *peerd = argument;
	struct error_text error_text;

	(void)what;
	if (signal != SIGHUP)
		event_base_loopbreak(peerd->base);
	else if (reload(peerd, &error_text))
		log_error("%s; the old settings stay", error_text.text);
	else
		log_info("the settings and certificates have been read again");
}

void background_start(struct peerd *peerd)
{
	evtimer_add(peerd->background, &(struct timeval){ 0 });
}

static void on_background(int fd, short what, void *peerd)
{
	bool more = pools_rebuild(peerd, monotonic_now() + BACKGROUND_SLICE);

	(void)fd, (void)what;
	if (summaries_send_ranges(peerd, monotonic_now() + BACKGROUND_SLICE) || more)
		background_start(peerd);
}

static void on_tick(int fd, short what, void *peerd)
{
	(void)fd, (void)what;
	sessions_tick(peerd);
	peers_tick(peerd);
	pools_expire(peerd);
	membership_announce(peerd);
	summaries_fit(peerd);
	summaries_send_changes(peerd);
	mounts_inform(peerd);
	background_start(peerd);
}

/* Dates pass while peerd runs, so the log gets the warnings again. */
static void on_review(int fd, short what, void *peerd)
{
	(void)fd, (void)what;
	credentials_review(&((struct peerd *)peerd)->credentials, log_finding, NULL);
}

static void close_sessions(struct peerd *peerd)
{
	struct session *session;

	peers_unlist_all(peerd);
	TAILQ_FOREACH(session, &peerd->sessions, link)
		link_end(session->wire);
	while (peerd->session_count)
		event_base_loop(peerd->base, EVLOOP_NONBLOCK);
}

static int serve(struct peerd *peerd, int *ready, struct error_text *error_text)
{
	const struct timeval intervals[] = { to_timeval(TICK), to_timeval(REVIEW_INTERVAL) };
	struct event *events[] = {
		event_new(peerd->base, -1, EV_PERSIST, on_tick, peerd),
		event_new(peerd->base, -1, EV_PERSIST, on_review, peerd),
		evsignal_new(peerd->base, SIGHUP, on_signal, peerd),
		evsignal_new(peerd->base, SIGINT, on_signal, peerd),
		evsignal_new(peerd->base, SIGTERM, on_signal, peerd),
	};
	int error;

	for (size_t i = 0; i < ARRAY_SIZE(events); i++)
		event_add(events[i], i < ARRAY_SIZE(intervals) ? &intervals[i] : NULL);
	peerd->background = evtimer_new(peerd->base, on_background, peerd);
	lent_start(peerd);
	membership_reload(peerd);
	peers_reload(peerd);
	error = listeners_start(peerd, error_text);
	if (!error && (error = daemon_drop_capabilities(0) ?: closer_start() ?: resolver_start(peerd)))
		error_text_set(error_text, 0, "cannot start: %s", strerror(-error));
	if (!error) {
		daemon_ready(ready);
		log_info("serving this host's mounts at %s%s%s", peerd->config.socket,
			 *peerd->config.listen ? ", and peers at " : "", peerd->config.listen);
		event_base_dispatch(peerd->base);
	}
	for (size_t i = 0; i < ARRAY_SIZE(events); i++)
		event_free(events[i]);
	resolver_stop(peerd);
	listeners_stop(peerd);
	close_sessions(peerd);
	closer_stop();
	event_free(peerd->background);
	peers_tick(peerd);
	lent_stop(peerd);
	pools_free(peerd);
	return error;
}

/*
 * The doorbell of a shared-memory channel is never read, so it stays readable. The loop must
 * support edge-triggered events, or it would spin.
 */
static struct event_base *new_loop(void)
{
	struct event_config *config = event_config_new();
	struct event_base *base;

	if (!config)
		return NULL;
	event_config_set_flag(config, EVENT_BASE_FLAG_IGNORE_ENV);
	event_config_require_features(config, EV_FEATURE_ET);
	base = event_base_new_with_config(config);
	event_config_free(config);
	return base;
}

/* A name that does not resolve is only a warning, as it is when peerd runs. */
static int check_addresses(const struct config *config, struct error_text *error_text)
{
	nanoseconds deadline = monotonic_now() + LOOKUP_TIME;
	struct addrinfo *found = NULL;
	struct error_text cause;
	int error;

	if (*config->listen && endpoint_resolve_local(config->listen, &found, &cause))
		return error_text_set(error_text, -EINVAL, "listen=%s: %s", config->listen,
				      cause.text);
	if (found)
		freeaddrinfo(found);
	if (unix_address(config->socket, &(struct sockaddr_un){ 0 }))
		return error_text_set(error_text, -EINVAL, "socket=%s: %s", config->socket,
				      strerror(ENAMETOOLONG));
	FOR_EACH_TEXT(text, &config->peer) {
		if (monotonic_now() > deadline) {
			log_warning(
				"the name service is slow, so the other peers are not looked up");
			break;
		}
		if ((error = resolve_peer(text, 0, &found)))
			log_warning("peer=%s: %s", text, gai_strerror(error));
		else
			freeaddrinfo(found);
	}
	puts("the settings are valid");
	return 0;
}

static int run(struct peerd *peerd, struct error_text *error_text)
{
	int ready = -1;
	int error = config_read(&invocation, &peerd->config, error_text)
			    ?: load_credentials(&peerd->config, &peerd->credentials, error_text);

	if (!error && invocation.only_check)
		return check_addresses(&peerd->config, error_text);
	if (error || (!invocation.foreground && (error = daemon_fork(&ready, error_text))))
		return error;
	log_set_level(peerd->config.log_level);
	daemon_prepare();
	/*
	 * Keep buffers for frames on the heap, where they are reused. Large tables get mappings of
	 * their own, which go back to the kernel when they are freed.
	 */
	mallopt(M_MMAP_THRESHOLD, MIB);
	mallopt(M_TRIM_THRESHOLD, 8 * MIB);
	peerd->instance = random_seed();
	TAILQ_INIT(&peerd->sessions);
	TAILQ_INIT(&peerd->peer_settings);
	TAILQ_INIT(&peerd->peers);
	peerd->base = new_loop();
	if (!peerd->base)
		return error_text_set(error_text, -ENOMEM, "cannot start the event loop");
	error = serve(peerd, &ready, error_text);
	event_base_free(peerd->base);
	return error;
}

int main(int argc, char **argv)
{
	static struct peerd peerd;
	struct error_text error_text;
	int error =
		invocation_parse(argc, argv, &invocation, &error_text) ?: run(&peerd, &error_text);

	if (error < 0)
		log_error("%s", error_text.text);
	credentials_free(&peerd.credentials);
	invocation_free(&invocation);
	return error < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
