/* Counts each request's bytes and time, for the mount and for its process. */
#include "common/stats/latency.h"
#include "guest/internal.h"

static void count(struct guest *guest, enum traffic figure, uint64_t amount)
{
	if (guest && amount)
		bump(&guest->traffic[figure], amount);
}

void request_count_read(const struct request_context *context, const uint64_t bytes[SOURCE_COUNT])
{
	nanoseconds time = monotonic_now() - context->began;
	enum read_source slowest = SOURCE_ZERO;

	for (int source = 0; source < SOURCE_COUNT; source++) {
		if (!bytes[source])
			continue;
		slowest = source;
		counter_add(source_counter(source), bytes[source]);
		count(context->guest, TRAFFIC_READ_BYTES + source, bytes[source]);
	}
	latency_note(LATENCY_READ + slowest, time);
	count(context->guest, TRAFFIC_READS, 1);
	count(context->guest, TRAFFIC_READ_TIME, time);
}

void request_count_write(const struct request_context *context, uint64_t bytes)
{
	nanoseconds time = monotonic_now() - context->began;

	latency_note(LATENCY_WRITE, time);
	count(context->guest, TRAFFIC_WRITE_BYTES, bytes);
	count(context->guest, TRAFFIC_WRITES, 1);
	count(context->guest, TRAFFIC_WRITE_TIME, time);
}
