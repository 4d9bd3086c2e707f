/* Counts the bytes of read buffers, for the mount and for each image. See read_budget.h. */
#include "image/read_budget.h"

#define MOUNT_BYTES (8 * MIB)
#define IMAGE_BYTES MIB

/* Reads up to this size are not counted, since the number of requests bounds their memory. */
#define UNCOUNTED_BYTES (16 * KIB)

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static size_t total_bytes;

static bool has_room_locked(const struct read_budget *budget)
{
	ASSERT_LOCKED(&lock);
	return total_bytes < MOUNT_BYTES || budget->bytes < IMAGE_BYTES;
}

struct reservation read_budget_reserve(struct read_budget *budget, size_t bytes)
{
	if (bytes <= UNCOUNTED_BYTES)
		return (struct reservation){ 0 };
	WITH_LOCK(&lock);

	while (!has_room_locked(budget))
		wait_queue_wait(&budget->waiters, &lock, NO_DEADLINE);
	budget->bytes += bytes;
	total_bytes += bytes;
	if (has_room_locked(budget))
		wait_queue_wake_one(&budget->waiters);
	return (struct reservation){ budget, bytes };
}

void read_budget_release(struct reservation *reservation)
{
	if (!reservation->budget)
		return;
	WITH_LOCK(&lock);

	reservation->budget->bytes -= reservation->bytes;
	total_bytes -= reservation->bytes;
	if (has_room_locked(reservation->budget))
		wait_queue_wake_one(&reservation->budget->waiters);
	reservation->budget = NULL;
}
