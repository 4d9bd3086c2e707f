/* Opens and closes the disk tier, passes requests to its thread, and reports its state. */
#include "common/base/text.h"
#include "common/stats/counters.h"
#include "tier/internal.h"

/* How long a mount waits to learn whether the directory is free. */
#define OPEN_TIMEOUT (3 * SECOND)

/* How long `status` goes on showing a trouble that has passed. */
#define TROUBLE_MEMORY (600 * SECOND)

static const struct {
	const char *phrase, *consequence;
} troubles[TROUBLES] = {
	[TROUBLE_UNUSABLE] = { "cannot be used", "the mount goes on without it" },
	[TROUBLE_FAILING] = { "has I/O errors", "what it cannot supply is read from storage" },
	[TROUBLE_SLOW] = { "is too slow", "it is passed over until it has caught up" },
	[TROUBLE_FULL] = { "has run out of space", "it stays below disk_cache_size" },
	[TROUBLE_DAMAGED] = { "has lost blocks", "those are read from storage again" },
};

void tier_complain(struct tier *tier, enum trouble trouble, const char *cause)
{
	counter_add(COUNTER_DISK_ERRORS, 1);
	if (!atomic_exchange(&tier->trouble_at[trouble], monotonic_now()))
		log_warning("the disk tier in %s %s: %s; %s", tier->path, troubles[trouble].phrase,
			    cause, troubles[trouble].consequence);
}

void tier_set_state(struct tier *tier, enum tier_state state)
{
	WITH_LOCK(&tier->lock);

	tier->state = state;
	wait_queue_wake_all(&tier->progress);
}

static uint64_t memory_of_segments(uint32_t segments)
{
	return catalog_bytes(segments) + segments * sizeof(struct segment);
}

static uint32_t segments_in(uint64_t size)
{
	return MIN(size, TIER_MAX_BYTES) / (SEGMENT_BYTES + TOC_BYTES);
}

uint64_t tier_memory_for(uint64_t size)
{
	return memory_of_segments(segments_in(size));
}

uint64_t tier_cost_of(size_t length)
{
	return MIN(MAX(roundup(length + 2, UNIT_BYTES), SEGMENT_BYTES / TOC_MAX_ENTRIES),
		   BLOCK_BYTES);
}

uint64_t tier_size_for(uint64_t cost)
{
	uint64_t segments = howmany(cost, SEGMENT_BYTES);

	segments += segments / 8 + 1;
	return MAX(roundup(segments * (SEGMENT_BYTES + TOC_BYTES), MIB), TIER_MIN_BYTES);
}

static void free_tier(struct tier *tier)
{
	io_queue_destroy(&tier->reads);
	if (tier->catalog)
		catalog_destroy(tier->catalog);
	free(tier->segments);
	free(tier->path);
	free(tier->mount_point);
	free(tier);
}

int tier_open(struct tier_options options, struct cache *cache, struct tier **result)
{
	struct tier *tier = must_alloc(sizeof(*tier));
	uint32_t wanted = segments_in(options.size);
	int error;

	tier->path = must_format("%s", options.directory);
	tier->mount_point = must_format("%s", options.mount_point);
	tier->size = options.size;
	tier->segment_count = MIN(wanted, cache_usage(cache).size / 2 / memory_of_segments(1));
	tier->usable_segments = tier->segment_count;
	tier->shared_segments = MIN(segments_in(options.shared_size), tier->segment_count);
	tier->opened_at = monotonic_now();
	tier->cache = cache;
	tier->directory = tier->fds[FILE_BLOCKS] = tier->fds[FILE_TOCS] = -1;
	tier->state = TIER_OPENING;
	tier->victim = tier->open = NO_SEGMENT;
	pthread_mutex_init(&tier->lock, NULL);
	STAILQ_INIT(&tier->queue);
	io_queue_init(&tier->reads, 0);
	tier->reads.is_preallocated = true;
	tier->segments = must_alloc(tier->segment_count * sizeof(*tier->segments));
	tier->catalog = catalog_create(tier->segment_count);
	error = tier->catalog ? thread_group_start(&tier->thread, "disk-tier", run_tier, tier)
			      : -ENOMEM;
	if (error) {
		free_tier(tier);
		return error;
	}
	cache_set_aside(cache, memory_of_segments(tier->segment_count));
	if (tier->segment_count < wanted)
		log_warning("the disk tier uses only %s, since its catalog may take only half of "
			    "cache_size; raise that to %s",
			    size_rounded(tier_usage(tier).limit).text,
			    size_exact(roundup(2 * memory_of_segments(wanted), MIB)).text);
	*result = tier;
	return 0;
}

int tier_await_open(struct tier *tier, struct error_text *error_text)
{
	if (!tier)
		return 0;
	WITH_LOCK(&tier->lock);

	while (tier->state == TIER_OPENING &&
	       wait_queue_wait(&tier->progress, &tier->lock, tier->opened_at + OPEN_TIMEOUT))
		;
	return tier->is_taken
		       ? error_text_set(error_text, -EBUSY,
					"disk_cache=%s: in use by another mount; give each its own",
					tier->path)
		       : 0;
}

void tier_close(struct tier *tier, bool durably)
{
	if (!tier)
		return;
	pthread_mutex_lock(&tier->lock);
	tier->stopping = true;
	tier->stops_durably = durably;
	wait_queue_wake_all(&tier->work);
	pthread_mutex_unlock(&tier->lock);
	thread_group_wait(&tier->thread);
	queue_clear(tier);
	files_close(tier);
	free_tier(tier);
}

void tier_set_rate(struct tier *tier, uint64_t rate)
{
	if (!tier)
		return;
	WITH_LOCK(&tier->lock);

	tier->rate = rate;
	wait_queue_wake_all(&tier->work);
}

/* Waits for as long as the thread makes progress. */
static bool ask(struct tier *tier, enum tier_request request)
{
	WITH_LOCK(&tier->lock);
	uint64_t turn = ++tier->asked[request];

	wait_queue_wake_all(&tier->work);
	while (tier->done[request] < turn && tier->state != TIER_UNUSABLE) {
		if (tier_is_stalled(tier))
			return false;
		wait_queue_wait(&tier->progress, &tier->lock, monotonic_now() + SECOND);
	}
	return true;
}

bool tier_sync(struct tier *tier)
{
	return !tier || ask(tier, REQUEST_SYNC);
}

bool tier_drop(struct tier *tier)
{
	return !tier || (ask(tier, REQUEST_DROP) && tier->state == TIER_READY &&
			 monotonic_now() >= tier->writes_resume_at);
}

bool tier_quiesce(struct tier *tier)
{
	if (!tier)
		return true;
	tier->paused = true;
	return ask(tier, REQUEST_FLUSH) && !tier->late_reads;
}

void tier_resume(struct tier *tier)
{
	if (tier)
		tier->paused = false;
}

static const char *current_trouble(struct tier *tier)
{
	if (tier->state == TIER_UNUSABLE)
		return troubles[TROUBLE_UNUSABLE].phrase;
	if (tier_is_stalled(tier) || tier->late_reads)
		return troubles[TROUBLE_SLOW].phrase;
	if (tier->usable_segments < tier->segment_count)
		return troubles[TROUBLE_FULL].phrase;
	for (int trouble = 0; trouble < TROUBLES; trouble++)
		if (tier->trouble_at[trouble] &&
		    monotonic_now() - tier->trouble_at[trouble] < TROUBLE_MEMORY)
			return troubles[trouble].phrase;
	if (tier->segment_count < segments_in(tier->size))
		return "is held below its size, since cache_size is too small for its catalog";
	return NULL;
}

struct tier_usage tier_usage(struct tier *tier)
{
	if (!tier)
		return (struct tier_usage){ .state = TIER_OFF };
	return (struct tier_usage){
		.state = tier->state,
		.trouble = current_trouble(tier),
		.size = tier->size,
		.limit = tier->usable_segments * (SEGMENT_BYTES + TOC_BYTES),
		.bytes = tier->used_segments * (SEGMENT_BYTES + TOC_BYTES),
		.blocks = catalog_blocks(tier->catalog),
		.memory_bytes = memory_of_segments(tier->segment_count),
	};
}
