#include "common/blocking.h"

#include <stddef.h>

static _Thread_local void (*armed)(void);

void blocking_arm(void (*hook)(void))
{
	armed = hook;
}

void about_to_block(void)
{
	void (*hook)(void) = armed;

	armed = NULL;
	if (hook)
		hook();
}
