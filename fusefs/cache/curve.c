/*
 * Samples reuse times and turns them into a miss-ratio curve; curve.h describes the model.
 *
 * Each block has a 32-bit tag, a hash of its key, and is sampled if the tag is below a threshold.
 * The threshold falls when the table fills or sampling costs too much, and rises again when there
 * is room. Time is counted in reads and divided into periods, so that old reads can count for less.
 */
#include "cache/curve.h"

#include <math.h>

#include "cache/log_scale.h"

/* The threshold that samples every block. */
#define ALL ((uint64_t)1 << 32)

/*
 * A period lasts PERIOD_ROUNDS reads for each block in use, within the next two bounds. It ends
 * early after PERIOD_TIME, if it has had MIN_READS.
 */
#define PERIOD_ROUNDS 3
#define MIN_READS 4096
#define LONGEST_PERIOD ((uint32_t)1 << 28)
#define PERIOD_TIME (300 * SECOND)

/* At the end of each period, the weight of all earlier periods is multiplied by this. */
#define DECAY (63.0F / 64)

/*
 * If the distribution of reuse times differs from the past's by this much at any point, the load
 * has changed, and the past is discarded.
 */
#define CHANGE 0.33

/* A sample that is not read again within this many periods is dropped. */
#define KEPT_PERIODS 8

/* A sample that misses the processor's caches takes about 200 ns, so this is 0.5% of a core. */
#define MAX_SAMPLES_PER_SECOND 25000

struct sample {
	uint32_t tag; /* 0 while free */
	uint32_t read_at;
	uint32_t reads; /* halved by each period */
};

struct tally {
	double reads, misses; /* exact */
	double first_reads;   /* this and the next are scaled up from the sample */
	float reuses[CURVE_BUCKETS];
	float heat[CURVE_BUCKETS]; /* reuses, each weighted by its block's read count */
};

struct curve {
	uint64_t seed;
	size_t slot_count;
	_Atomic uint64_t clock, misses;
	_Atomic uint64_t followed; /* blocks with a tag below this are in the table */

	pthread_mutex_t lock; /* guards the rest, and changes of `followed` */
	uint64_t counted;     /* tags below this have been followed long enough to count */
	size_t count;
	uint64_t aged_at[KEPT_PERIODS]; /* the clock at each period's end, latest first */
	uint64_t misses_when_aged;
	uint64_t samples; /* taken since the last curve_tend() */
	nanoseconds tended_at, timed_at;
	bool costly;
	struct tally past, present;
	struct sample slots[];
};

size_t curve_bytes(size_t slots)
{
	return sizeof(struct curve) + slots * sizeof(struct sample);
}

struct curve *curve_create(size_t slots, uint64_t seed)
{
	struct curve *curve = must_alloc(curve_bytes(slots));

	curve->seed = seed | 1;
	curve->slot_count = slots;
	curve->followed = curve->counted = ALL;
	pthread_mutex_init(&curve->lock, NULL);
	return curve;
}

void curve_destroy(struct curve *curve)
{
	pthread_mutex_destroy(&curve->lock);
	free(curve);
}

/* Returns the tag's entry in the open-addressed table, or the free entry where it belongs. */
static struct sample *slot_for(struct curve *curve, uint32_t tag)
{
	size_t position = tag * 0x9e3779b97f4a7c15 >> 40;

	while (curve->slots[position & (curve->slot_count - 1)].tag &&
	       curve->slots[position & (curve->slot_count - 1)].tag != tag)
		position++;
	return &curve->slots[position & (curve->slot_count - 1)];
}

/* Drops the samples that are no longer followed, or that were last read before `oldest`. */
static void weed(struct curve *curve, uint64_t oldest)
{
	size_t start = 0;
	uint64_t now = curve->clock;

	/*
	 * Start at a free entry, so that reinserting a sample only moves it to an entry that has
	 * been visited already.
	 */
	while (curve->slots[start].tag)
		start++;
	for (size_t i = 1; i < curve->slot_count; i++) {
		struct sample *slot = &curve->slots[(start + i) & (curve->slot_count - 1)],
			      sample = *slot;

		if (!sample.tag)
			continue;
		slot->tag = 0;
		if (sample.tag < curve->followed &&
		    (uint32_t)(now - sample.read_at) <= now - oldest)
			*slot_for(curve, sample.tag) = sample;
		else
			curve->count--;
	}
}

static void follow_fewer(struct curve *curve, uint64_t limit)
{
	curve->followed = MAX(limit, 2);
	curve->counted = MIN(curve->counted, curve->followed);
	weed(curve, 0);
}

static void count_present(struct curve *curve, uint64_t now, uint64_t misses)
{
	curve->present.reads = (double)(now - curve->aged_at[0]);
	curve->present.misses = (double)(misses - curve->misses_when_aged);
}

static bool has_changed(const struct tally *past, const struct tally *present)
{
	double before = past->first_reads, now = present->first_reads;

	for (size_t i = CURVE_BUCKETS; i-- && past->reads > 0;) {
		/*
		 * Compare only at whole doublings, so that a loop that grows a little is not a
		 * change.
		 */
		if (i % CURVE_STEPS == CURVE_STEPS - 1 &&
		    fabs(before / past->reads - now / present->reads) > CHANGE)
			return true;
		before += past->reuses[i];
		now += present->reuses[i];
	}
	return false;
}

/* Ends a period: folds it into the past, and samples more blocks if there is room for them. */
static void age(struct curve *curve)
{
	uint64_t now = curve->clock, misses = curve->misses;
	struct tally *past = &curve->past, *present = &curve->present;
	float kept;

	weed(curve, curve->aged_at[KEPT_PERIODS - 1]);
	count_present(curve, now, misses);
	kept = has_changed(past, present) ? 0 : DECAY;
	for (size_t i = 0; i < CURVE_BUCKETS; i++) {
		past->reuses[i] = past->reuses[i] * kept + present->reuses[i];
		past->heat[i] = past->heat[i] * kept + present->heat[i];
	}
	for (size_t i = 0; i < curve->slot_count; i++)
		curve->slots[i].reads /= 2;
	past->first_reads = past->first_reads * kept + present->first_reads;
	past->reads = past->reads * kept + present->reads;
	past->misses = past->misses * kept + present->misses;
	*present = (struct tally){ 0 };
	curve->misses_when_aged = misses;
	memmove(curve->aged_at + 1, curve->aged_at, sizeof(curve->aged_at) - sizeof(now));
	curve->aged_at[0] = now;
	curve->timed_at = curve->tended_at;
	/*
	 * Newly followed blocks would all look like first reads, so they count only from the next
	 * period.
	 */
	curve->counted = curve->followed;
	if (!curve->costly && curve->count < curve->slot_count / 4)
		curve->followed = MIN(
			ALL, curve->followed * MIN(16, curve->slot_count / 2 / (curve->count + 1)));
}

static void note_sample(struct curve *curve, uint32_t tag, uint64_t now, struct reuse *reuse)
{
	struct sample *sample = slot_for(curve, tag);
	double weight = tag < curve->counted ? (double)ALL / (double)curve->counted : 0;
	uint64_t in_use = curve->count * ALL / curve->followed;

	if (sample->tag) {
		/* Two threads may get the lock in another order than they read the clock. */
		int32_t overtaken = (int32_t)(sample->read_at - (uint32_t)now);
		uint32_t time =
			overtaken >= 0 && overtaken < 1 << 20 ? 1 : (uint32_t)now - sample->read_at;
		size_t bucket = log_scale_bucket(time, CURVE_STEPS);

		curve->present.reuses[bucket] += (float)weight;
		curve->present.heat[bucket] += (float)(weight * (sample->reads + 1));
		reuse->again++;
	} else {
		curve->present.first_reads += weight;
		sample->reads = 0;
		reuse->first++;
		curve->count++;
	}
	*sample = (struct sample){ tag, now, sample->reads + 1 };
	curve->samples++;
	while (curve->count > curve->slot_count * 3 / 4)
		follow_fewer(curve, curve->followed * 7 / 8);
	if (now > curve->aged_at[0] + MIN(MAX(PERIOD_ROUNDS * in_use, MIN_READS), LONGEST_PERIOD))
		age(curve);
}

struct reuse curve_note(struct curve *curve, const block_key *keys, size_t count, size_t misses)
{
	uint64_t now = atomic_fetch_add(&curve->clock, count);
	struct reuse reuse = { 0 };
	bool locked = false;

	if (misses)
		curve->misses += misses;
	for (size_t i = 0; i < count; i++) {
		uint32_t tag = MAX(keys[i] * curve->seed >> 32, 1);

		if (tag >= curve->followed)
			continue;
		if (!locked)
			pthread_mutex_lock(&curve->lock);
		locked = true;
		if (tag < curve->followed)
			note_sample(curve, tag, now + i, &reuse);
	}
	if (locked)
		pthread_mutex_unlock(&curve->lock);
	return reuse;
}

uint64_t curve_tend(struct curve *curve, nanoseconds now)
{
	WITH_LOCK(&curve->lock);
	double allowed = (double)(now - curve->tended_at) / SECOND * MAX_SAMPLES_PER_SECOND;

	if (!curve->tended_at)
		curve->timed_at = now;
	if ((double)curve->samples > allowed)
		follow_fewer(curve, (uint64_t)((double)curve->followed * allowed /
					       (double)curve->samples));
	curve->costly = (double)curve->samples > allowed / 4;
	curve->samples = 0;
	curve->tended_at = now;
	if (now - curve->timed_at > PERIOD_TIME && curve->clock - curve->aged_at[0] > MIN_READS)
		age(curve);
	return curve->clock;
}

/*
 * Scaled up, the sample stands for more or fewer reads than there really were, mostly by the luck
 * of which hot blocks it includes. So the difference is spread over the reuse times in proportion
 * to the heat of their blocks. Returns how many reads the corrected histogram stands for, first
 * reads included.
 */
static double correct_reuses(const struct curve *curve, double *reuses)
{
	const struct tally *past = &curve->past, *present = &curve->present;
	double sum = past->first_reads + present->first_reads, heat = sum, scale;

	for (size_t i = 0; i < CURVE_BUCKETS; i++) {
		sum += reuses[i] = past->reuses[i] + present->reuses[i];
		heat += past->heat[i] + present->heat[i];
	}
	scale = heat > 0 ? (past->reads + present->reads - sum) / heat : 0;
	sum = (past->first_reads + present->first_reads) * MAX(1 + scale, 0);
	for (size_t i = 0; i < CURVE_BUCKETS; i++)
		sum += reuses[i] = MAX(reuses[i] + scale * (past->heat[i] + present->heat[i]), 0);
	return sum;
}

void curve_shape(struct curve *curve, struct curve_shape *shape)
{
	const struct tally *past = &curve->past, *present = &curve->present;
	double histogram[CURVE_BUCKETS], later, blocks = 0, time = 0;
	WITH_LOCK(&curve->lock);

	count_present(curve, curve->clock, curve->misses);
	shape->all_reads = curve->clock;
	shape->reads = past->reads + present->reads;
	shape->measured = shape->reads > 0 ? (past->misses + present->misses) / shape->reads : 0;
	shape->sampling = (double)curve->counted / (double)ALL;
	shape->count = 1;
	shape->points[0] = (struct curve_point){ 0, 1 };
	later = correct_reuses(curve, histogram);
	for (size_t i = 1; i < CURVE_BUCKETS && shape->reads > 0; i++) {
		double start = (double)log_scale_start(i, CURVE_STEPS),
		       end = (double)log_scale_start(i + 1, CURVE_STEPS);
		double reuses = histogram[i], before, after;

		if (reuses <= 0)
			continue;
		before = MIN(later / shape->reads, 1);
		later = MAX(later - reuses, 0);
		after = MIN(later / shape->reads, 1);
		blocks += before * (start - 1 - time);
		shape->points[shape->count++] = (struct curve_point){ blocks, before };
		blocks += (before + after) / 2 * (end - start);
		shape->points[shape->count++] = (struct curve_point){ blocks, after };
		time = end - 1;
	}
}

double shape_miss(const struct curve_shape *shape, double blocks)
{
	const struct curve_point *point = shape->points + 1, *end = shape->points + shape->count;

	while (point < end && point->blocks <= blocks)
		point++;
	if (point == end)
		return point[-1].miss;
	return point[-1].miss + (point->miss - point[-1].miss) * (blocks - point[-1].blocks) /
					(point->blocks - point[-1].blocks);
}

double shape_size_for(const struct curve_shape *shape, double share)
{
	double goal = 1 - share * (1 - shape->points[shape->count - 1].miss);
	size_t i = 0;

	while (i + 1 < shape->count && shape->points[i].miss > goal)
		i++;
	return shape->points[i].blocks;
}

void shape_straighten(struct curve_shape *shape)
{
	struct curve_point *points = shape->points;
	size_t kept = 1;

	for (size_t i = 1; i < shape->count; i++) {
		for (; kept > 1; kept--) {
			struct curve_point first = points[kept - 2], middle = points[kept - 1];

			if ((middle.miss - first.miss) * (points[i].blocks - first.blocks) <
			    (points[i].miss - first.miss) * (middle.blocks - first.blocks))
				break;
		}
		points[kept++] = points[i];
	}
	shape->count = kept;
}
