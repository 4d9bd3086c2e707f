/* peerd: starting, reloading and stopping. */
#include <malloc.h>
#include <signal.h>

#include "common/sys/closer.h"
#include "common/sys/daemon.h"
#include "peerd/peerd.h"

static struct invocation invocation;

static int load_credentials(const struct config *config, struct credentials *credentials,
			    struct error_text *error_text)
{
	*credentials = (struct credentials){ 0 };
	if (!*config->listen && !*config->peer.texts)
		return 0;
	return credentials_load(config->tls_dir, credentials, error_text);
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
	peerd->config = *config;
	log_set_level(config->log_level);
	listeners_permit(peerd);
	lent_reload(peerd);
	peers_reload(peerd);
	resolver_refresh(peerd);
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

static void on_tick(int fd, short what, void *peerd)
{
	(void)fd, (void)what;
	sessions_tick(peerd);
	peers_tick(peerd);
	summaries_send(peerd);
	mounts_inform(peerd);
}

static void close_sessions(struct peerd *peerd)
{
	struct session *session;
	struct peer *peer;

	LIST_FOREACH(peer, &peerd->peers, link)
		peer->listed = false;
	TAILQ_FOREACH(session, &peerd->sessions, link)
		link_end(session->wire);
	while (peerd->session_count)
		event_base_loop(peerd->base, EVLOOP_NONBLOCK);
}

static int serve(struct peerd *peerd, int *ready, struct error_text *error_text)
{
	const struct timeval tick = to_timeval(TICK);
	struct event *events[] = {
		event_new(peerd->base, -1, EV_PERSIST, on_tick, peerd),
		evsignal_new(peerd->base, SIGHUP, on_signal, peerd),
		evsignal_new(peerd->base, SIGINT, on_signal, peerd),
		evsignal_new(peerd->base, SIGTERM, on_signal, peerd),
	};
	int error;

	for (size_t i = 0; i < ARRAY_SIZE(events); i++)
		event_add(events[i], i ? NULL : &tick);
	lent_start(peerd);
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
	peers_free(peerd);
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

static int run(struct peerd *peerd, struct error_text *error_text)
{
	int ready = -1;
	int error = config_read(&invocation, &peerd->config, error_text)
			    ?: load_credentials(&peerd->config, &peerd->credentials, error_text);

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
