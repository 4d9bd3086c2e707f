/*
 * `metrics`: prints the metrics once, or serves them over HTTP. Serving them from this program
 * means that the worker never has to listen on the network.
 */
#include <event2/buffer.h>
#include <event2/event.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <linux/capability.h>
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
	CLEANUP(mounts_free) struct mount_entry *mounts = mounts_list();
	struct invocation now = *(const struct invocation *)argument;
	AUTO_FREE char *text = NULL;
	struct error_text error_text;

	now.mounts = mounts;
	text = metrics_collect(&now, &error_text);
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
		/* Keep CAP_DAC_OVERRIDE, for the sockets of peerd and of other users' mounts. */
		error = daemon_drop_capabilities((uint64_t)1 << CAP_DAC_OVERRIDE);
	}
	return error ? error_text_set(error_text, error, "%s", strerror(-error)) : 0;
}

static int serve(const struct invocation *invocation, const char *address)
{
	struct event_base *base = event_base_new();
	struct evhttp *http = base ? evhttp_new(base) : NULL;
	AUTO_CLOSE int signals = daemon_signals();
	struct error_text error_text;
	int error;

	if (!http)
		abort();
	signal(SIGPIPE, SIG_IGN);
	evhttp_set_allowed_methods(http, EVHTTP_REQ_GET);
	evhttp_set_max_headers_size(http, MAX_HEADER_BYTES);
	evhttp_set_max_body_size(http, 0);
	evhttp_set_timeout(http, CLIENT_TIMEOUT_SECONDS);
	evhttp_set_cb(http, "/metrics", on_scrape, (void *)invocation);
	error = listen_on(base, http, address, &error_text);
	if (error) {
		log_error("--listen %s: %s", address, error_text.text);
	} else {
		event_base_once(base, signals, EV_READ, on_signal, base, NULL);
		log_info("serving http://%s/metrics", address);
		service_ready();
		event_base_dispatch(base);
	}
	evhttp_free(http);
	event_base_free(base);
	return error ? EXIT_FAILURE : EXIT_SUCCESS;
}

int run_metrics(const struct invocation *invocation)
{
	AUTO_FREE char *text = NULL;
	struct error_text error_text;

	if (invocation->options[OPTION_LISTEN])
		return serve(invocation, invocation->options[OPTION_LISTEN]);
	text = metrics_collect(invocation, &error_text);
	fputs(text, stdout);
	if (*error_text.text)
		log_error("%s", error_text.text);
	return *error_text.text ? EXIT_FAILURE : EXIT_SUCCESS;
}
