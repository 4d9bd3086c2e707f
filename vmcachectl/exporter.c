/*
 * `metrics`: prints the metrics once, or serves them over HTTP. Serving them from this program
 * means that the worker never has to listen on the network. The process that does runs as nobody,
 * and gets each page from collector.c.
 */
#include <event2/buffer.h>
#include <event2/event.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <signal.h>
#include <string.h>

#include "common/sys/daemon.h"
#include "common/sys/endpoint.h"
#include "common/sys/service.h"
#include "vmcachectl/metrics.h"

#define CLIENT_TIMEOUT_SECONDS 10
#define MAX_HEADER_BYTES 8192

static void on_scrape(struct evhttp_request *request, void *argument)
{
	AUTO_FREE char *text = collector_ask(argument);

	if (!text) {
		evhttp_send_error(request, HTTP_SERVUNAVAIL, NULL);
		return;
	}
	evhttp_add_header(evhttp_request_get_output_headers(request), "Content-Type",
			  "text/plain; version=0.0.4; charset=utf-8");
	evbuffer_add(evhttp_request_get_output_buffer(request), text, strlen(text));
	evhttp_send_reply(request, HTTP_OK, "OK", NULL);
}

static void on_signal(int fd, short what, void *base)
{
	(void)fd, (void)what;
	event_base_loopbreak(base);
}

/* The collector sends nothing unasked, so its socket is readable only at its end. */
static void on_collector_gone(int fd, short what, void *base)
{
	(void)fd, (void)what;
	log_error("the process that asks the mounts has gone");
	event_base_loopexit(base, NULL);
}

/* When descriptors run out the connection stays queued, so the loop would spin without a pause. */
static void on_accept_error(struct evconnlistener *listener, void *argument)
{
	(void)listener, (void)argument;
	log_once("cannot accept a connection: %s", strerror(errno));
	sleep_for(10 * MILLISECOND);
}

static int listen_on(struct event_base *base, struct evhttp *http, const char *text,
		     struct error_text *error_text)
{
	struct evconnlistener *listener;
	struct addrinfo *found;
	int error = endpoint_resolve_local(text, &found, error_text);

	if (error)
		return error;
	listener =
		evconnlistener_new_bind(base, NULL, NULL, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_REUSEABLE,
					-1, found->ai_addr, (int)found->ai_addrlen);
	error = listener && evhttp_bind_listener(http, listener) ? 0 : -errno;
	freeaddrinfo(found);
	if (!error) {
		evconnlistener_set_error_cb(listener, on_accept_error);
		error = daemon_become_nobody();
	}
	return error ? error_text_set(error_text, error, "%s", strerror(-error)) : 0;
}

static int serve(struct collector *collector, int signals, const char *address)
{
	struct event_base *base = event_base_new();
	struct evhttp *http = base ? evhttp_new(base) : NULL;
	struct error_text error_text;
	int error;

	if (!http)
		abort();
	signal(SIGPIPE, SIG_IGN);
	evhttp_set_allowed_methods(http, EVHTTP_REQ_GET);
	evhttp_set_max_headers_size(http, MAX_HEADER_BYTES);
	evhttp_set_max_body_size(http, 0);
	evhttp_set_timeout(http, CLIENT_TIMEOUT_SECONDS);
	evhttp_set_cb(http, "/metrics", on_scrape, collector);
	error = listen_on(base, http, address, &error_text);
	if (error) {
		log_error("--listen %s: %s", address, error_text.text);
	} else {
		event_base_once(base, signals, EV_READ, on_signal, base, NULL);
		event_base_once(base, collector->socket, EV_READ, on_collector_gone, base, NULL);
		log_info("serving http://%s/metrics", address);
		service_ready();
		event_base_dispatch(base);
		error = event_base_got_exit(base);
	}
	evhttp_free(http);
	event_base_free(base);
	return error ? EXIT_FAILURE : EXIT_SUCCESS;
}

/* The collector inherits the blocked signals, and ends when its socket is closed. */
static int run_listener(const struct invocation *invocation)
{
	AUTO_CLOSE int signals = daemon_signals();
	CLEANUP(collector_stop) struct collector collector;
	int error = collector_start(&collector, invocation);

	if (!error)
		return serve(&collector, signals, invocation->options[OPTION_LISTEN]);
	log_error("cannot start the process that asks the mounts: %s", strerror(-error));
	return EXIT_FAILURE;
}

int run_metrics(const struct invocation *invocation)
{
	AUTO_FREE char *text = NULL;
	struct error_text error_text;

	if (invocation->options[OPTION_LISTEN])
		return run_listener(invocation);
	text = metrics_collect(invocation, &error_text);
	fputs(text, stdout);
	if (*error_text.text)
		log_error("%s", error_text.text);
	return *error_text.text ? EXIT_FAILURE : EXIT_SUCCESS;
}
