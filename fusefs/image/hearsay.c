/*
 * Digests that peers have told us, for shared_storage=yes, and those that we tell them.
 *
 * What we were told stays in memory, apart from the index. So it is never passed on, no crash can
 * bring it back, and it is forgotten in one step. It holds only for the stamp that it was asked
 * for.
 */
#include "common/base/log.h"
#include "image/internal.h"

/* One block in so many is read from storage all the same. */
#define SAMPLE_PERIOD 64

/* So many ranges are kept in any case, and further ones in up to a share of cache_size. */
#define FREE_RANGES 128
#define CACHE_SHARE 32

/* The peer may have learned more of a range since. */
#define ASK_AGAIN_AFTER (5 * SECOND)

/* An image that nobody knows is asked about only now and then. */
#define MOST_IN_VAIN 4
#define VAIN_PAUSE (200 * MILLISECOND)

#define DISTRUST_TIME (3600 * SECOND)

struct subject {
	struct image_key image;
	struct stamp stamp;
	block_no first;
};

struct rumour {
	struct table_link link;
	TAILQ_ENTRY(rumour) age;
	struct subject subject;
	nanoseconds heard_at;
	struct told_digests told;
};

static uint64_t hash_of(const struct hearsay *hearsay, const struct subject *subject)
{
	return key_hash(subject->first, hearsay->seed ^ subject->image.inode);
}

/* Hold the lock, here and in the next two. */
static struct rumour *find(const struct hearsay *hearsay, const struct subject *subject)
{
	for (struct table_link *link = table_find(&hearsay->rumours, hash_of(hearsay, subject));
	     link; link = table_find_next(link))
		if (!memcmp(&container_of(link, struct rumour, link)->subject, subject,
			    sizeof(*subject)))
			return container_of(link, struct rumour, link);
	return NULL;
}

static void drop(struct image_set *set, struct rumour *rumour)
{
	if (set->hearsay.rumours.count > FREE_RANGES)
		cache_refund(set->cache, sizeof(*rumour));
	table_remove(&set->hearsay.rumours, &rumour->link);
	TAILQ_REMOVE(&set->hearsay.by_age, rumour, age);
	free(rumour);
}

static void keep(struct image_set *set, struct rumour *rumour)
{
	struct hearsay *hearsay = &set->hearsay;
	struct rumour *old = find(hearsay, &rumour->subject);

	if (old)
		drop(set, old);
	while (hearsay->rumours.count >= FREE_RANGES &&
	       ((hearsay->rumours.count - FREE_RANGES) * sizeof(*rumour) >=
			cache_size(set->cache) / CACHE_SHARE ||
		!cache_charge(set->cache, sizeof(*rumour))))
		drop(set, TAILQ_FIRST(&hearsay->by_age));
	table_insert(&hearsay->rumours, &rumour->link, hash_of(hearsay, &rumour->subject));
	TAILQ_INSERT_TAIL(&hearsay->by_age, rumour, age);
}

void image_set_forget_hearsay(struct image_set *set)
{
	struct hearsay *hearsay = &set->hearsay;
	WITH_LOCK(&hearsay->lock);

	hearsay->era++;
	for (struct rumour *rumour = TAILQ_FIRST(&hearsay->by_age), *next; rumour; rumour = next) {
		next = TAILQ_NEXT(rumour, age);
		drop(set, rumour);
	}
	table_clear(&hearsay->rumours);
	hearsay->rumours = (struct table){ 0 };
}

void image_set_trust_peers(struct image_set *set, bool trust)
{
	if (atomic_exchange(&set->hearsay.trusted, trust) && !trust)
		image_set_forget_hearsay(set);
}

static void ask(struct image *image, const struct subject *subject, block_no focus, uint64_t era)
{
	const struct stamp *stamp = &subject->stamp;
	struct digests_question question = { stamp->size,    stamp->mtime,	     stamp->ctime,
					     subject->first, focus - subject->first, 0 };
	struct rumour *rumour = must_alloc(sizeof(*rumour));
	struct image_set *set = image->set;
	AUTO_FREE char *path = NULL;
	bool known;

	pthread_mutex_lock(&set->lock);
	path = must_format("%s", image->path);
	pthread_mutex_unlock(&set->lock);
	known = peers_ask_digests(set->peers, &question, path, &rumour->told);
	rumour->subject = *subject;
	rumour->heard_at = monotonic_now();
	WITH_LOCK(&set->hearsay.lock);

	image->asked_in_vain = known ? 0 : image->asked_in_vain + 1;
	if (image->asked_in_vain >= MOST_IN_VAIN)
		image->ask_peers_at = MAX(image->ask_peers_at, monotonic_now() + VAIN_PAUSE);
	if (known && era == set->hearsay.era)
		keep(set, rumour);
	else
		free(rumour);
}

/* Returns whether peers should be asked about the first block, and for which era. */
static bool recall(struct image *image, const struct subject *subject, struct block_range range,
		   struct content *contents, struct testimony *testimonies, uint64_t *era)
{
	struct hearsay *hearsay = &image->set->hearsay;
	nanoseconds now = monotonic_now();
	WITH_LOCK(&hearsay->lock);
	struct rumour *rumour = find(hearsay, subject);
	/* Until storage has borne this peer out once, each read puts it to the test. */
	bool untested = rumour && image->vouched_peer != rumour->told.peer;
	size_t taken = 0;

	for (block_no block = range.first; rumour && block < range.end; block++) {
		const struct content *told = &rumour->told.contents[block - subject->first];
		size_t i = block - range.first;

		if (contents[i].kind != CONTENT_UNKNOWN || told->kind == CONTENT_UNKNOWN)
			continue;
		contents[i] = *told;
		testimonies[i] = (struct testimony){
			.given = true,
			.sampled = untested || key_hash(block, hearsay->seed) % SAMPLE_PERIOD == 0,
			.peer = rumour->told.peer,
		};
		untested = false;
		taken++;
	}
	counter_add(COUNTER_PEER_DIGESTS_TAKEN, taken);
	if (rumour) {
		TAILQ_REMOVE(&hearsay->by_age, rumour, age);
		TAILQ_INSERT_TAIL(&hearsay->by_age, rumour, age);
	}
	*era = hearsay->era;
	return contents->kind == CONTENT_UNKNOWN && now >= image->ask_peers_at &&
	       (!rumour || now - rumour->heard_at > ASK_AGAIN_AFTER);
}

void hearsay_fill(struct image *image, struct block_range range, struct content *contents,
		  struct testimony *testimonies)
{
	struct subject subject = { .image = image->key };

	for (block_no block = range.first; block < range.end; block++) {
		size_t i = block - range.first;
		struct block_range part;
		uint64_t era;

		if (contents[i].kind != CONTENT_UNKNOWN)
			continue;
		if (!coherence_is_at_rest(image, &subject.stamp))
			return;
		subject.first = block / FRAME_RANGE_BLOCKS * FRAME_RANGE_BLOCKS;
		part = (struct block_range){ block,
					     MIN(range.end, subject.first + FRAME_RANGE_BLOCKS) };
		if (recall(image, &subject, part, contents + i, testimonies + i, &era) &&
		    peers_may_answer(image->set->peers)) {
			ask(image, &subject, block, era);
			recall(image, &subject, part, contents + i, testimonies + i, &era);
		}
		block = part.end - 1;
	}
}

void hearsay_judge(struct image *image, const struct testimony *testimony, bool borne_out)
{
	struct image_set *set = image->set;
	struct stamp stamp;

	if (borne_out) {
		image->vouched_peer = testimony->peer;
		return;
	}
	/* The peer is not to blame for a change that came after its answer. */
	if (image_revalidate(image) || !coherence_is_at_rest(image, &stamp))
		return;
	pthread_mutex_lock(&set->hearsay.lock);
	image->ask_peers_at = monotonic_now() + DISTRUST_TIME;
	pthread_mutex_unlock(&set->hearsay.lock);
	peers_blame_digests(set->peers, testimony->peer);
	image_set_forget_hearsay(set);
	counter_add(COUNTER_PEER_DIGESTS_WRONG, 1);
	WITH_LOCK(&set->lock);

	log_warning(
		"a peer's digest of %s does not match the storage, so all that peers have told is "
		"forgotten; see vmcachectl peers, and check that the hosts share this storage",
		image->path);
}

static bool is_as_described(struct image *image, const struct digests_question *question)
{
	struct stamp stamp;

	return coherence_is_at_rest(image, &stamp) && stamp.size == question->size &&
	       stamp.mtime == question->mtime && stamp.ctime == question->ctime;
}

bool hearsay_tell(void *context, const struct digests_question *question, struct content *contents)
{
	struct image_set *set = context;
	AUTO_CLOSE int fd = open_beneath(set->root, question->path);
	struct image *image = image_open_known(set, fd);
	bool known;

	if (!image)
		return false;
	/* Asked again afterwards, since no range is locked. */
	known = is_as_described(image, question) && !map_is_empty(image->map);
	if (known)
		map_lookup(image->map,
			   (struct block_range){ question->first,
						 question->first + FRAME_RANGE_BLOCKS },
			   contents);
	known = known && is_as_described(image, question);
	image_close(image);
	return known;
}
