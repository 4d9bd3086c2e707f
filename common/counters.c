#include "common/counters.h"

/* Threads count in separate cache lines, so that hits on several cores do not contend. */
enum {
	STRIPES = 32
};

static struct stripe {
	_Alignas(64) _Atomic uint64_t values[COUNTER_COUNT];
} stripes[STRIPES];

void counter_add(enum counter counter, uint64_t amount)
{
	static _Thread_local struct stripe *mine;
	static atomic_uint threads;

	if (!mine)
		mine = &stripes[threads++ % STRIPES];
	bump(&mine->values[counter], amount);
}

uint64_t counter_value(enum counter counter)
{
	uint64_t sum = 0;

	for (size_t i = 0; i < STRIPES; i++)
		sum += stripes[i].values[counter];
	return sum;
}

const char *counter_name(enum counter counter)
{
#define COUNTER_NAME(identifier, name) name,
	static const char *const names[] = { COUNTERS(COUNTER_NAME) };

	return names[counter];
}
