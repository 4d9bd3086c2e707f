/* Network addresses as they are typed. */
#pragma once

#include <netdb.h>

#include "common/base/log.h"

struct endpoint {
	char host[NI_MAXHOST], port[NI_MAXSERV];
};

/* HOST:PORT, with an IPv6 address in brackets. */
int endpoint_parse(const char *text, struct endpoint *endpoint, struct error_text *error_text);

/* The addresses to listen on for such a text. The caller frees them with freeaddrinfo(). */
int endpoint_resolve_local(const char *text, struct addrinfo **found,
			   struct error_text *error_text);
