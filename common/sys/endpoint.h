/* Network addresses in the HOST:PORT form that users type. */
#pragma once

#include <netdb.h>

#include "common/base/log.h"

struct endpoint {
	char host[NI_MAXHOST], port[NI_MAXSERV];
};

/* Splits HOST:PORT, where an IPv6 address must be in brackets. It does not resolve the host. */
int endpoint_parse(const char *text, struct endpoint *endpoint, struct error_text *error_text);

/* Resolves HOST:PORT to addresses to listen on. The caller frees them with freeaddrinfo(). */
int endpoint_resolve_local(const char *text, struct addrinfo **found,
			   struct error_text *error_text);
