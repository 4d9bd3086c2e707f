#include "common/budget.h"

#include "common/blocking.h"

#define STALL_TIME (100 * MILLISECOND)

/* After this many in a row the storage is not merely slow, and hits are queued behind the rest. */
#define PATIENT_STALLS 3
#define SHORT_STALL_TIME (2 * MILLISECOND)

static void wait_locked(struct budget *budget)
{
	while (budget->used >= budget->limit) {
		nanoseconds patience =
			budget->stalls < PATIENT_STALLS ? STALL_TIME : SHORT_STALL_TIME;

		if (monotonic_now() < budget->progress_at + patience) {
			wait_until(&budget->returned, &budget->lock,
				   budget->progress_at + patience);
		} else {
			budget->stalls++;
			budget->used = 0;
			budget->generation++;
			pthread_cond_broadcast(&budget->returned);
		}
	}
}

void budget_wait(struct budget *budget)
{
	if (budget->used >= budget->limit) {
		WITH_LOCK(&budget->lock);

		wait_locked(budget);
	}
}

struct lease budget_take(struct budget *budget, size_t bytes, bool wait)
{
	if (bytes <= BUDGET_FREE_BYTES)
		return (struct lease){ 0 };
	if (wait)
		about_to_block();
	WITH_LOCK(&budget->lock);

	if (wait)
		wait_locked(budget);
	budget->used += bytes;
	budget->progress_at = monotonic_now();
	return (struct lease){ budget, bytes, budget->generation };
}

void lease_return(struct lease *lease)
{
	struct budget *budget = lease->budget;

	if (!budget)
		return;
	WITH_LOCK(&budget->lock);

	budget->stalls = 0;
	if (lease->generation == budget->generation) {
		budget->used -= lease->bytes;
		budget->progress_at = monotonic_now();
		pthread_cond_broadcast(&budget->returned);
	}
	lease->budget = NULL;
}
