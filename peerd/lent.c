/*
 * Lending: a host with `lend=SIZE` offers that much memory for blocks that its peers' caches have
 * no room for. This file has both sides: it stores the blocks that peers send us, and it finds a
 * lender for those from our own mounts.
 *
 * A lender hashes each block itself, so a peer cannot store bytes under a wrong digest. It lists
 * the block in the pool's directory under HOLDER_LENT, and from there it reaches the summary and is
 * fetched like any other. The sender keeps no record of where a block went.
 *
 * The blocks lie in one anonymous mapping, and are replaced by the CLOCK algorithm once that is
 * full. Lent memory must not be at the expense of this host's own guests and caches. When memory
 * gets short, all lent blocks are therefore dropped at once. That loses more than shrinking would,
 * but frees the memory with one call, and the blocks can all be read from storage again.
 */
#include <sys/mman.h>

#include "common/sys/pressure.h"
#include "peerd/peerd.h"

/* After memory was short, no blocks are accepted for this long. */
#define PAUSE (10 * SECOND)

/* The header of a lent block. Its bytes have the same index in `lent.memory`. */
struct loan {
	struct table_link link;
	struct digest digest;
	struct pool *pool;
	bool used; /* fetched since the clock's hand last passed */
};

/* The hash table takes up to two pointers for each loan, just after it has grown. */
#define BYTES_PER_LOAN (BLOCK_BYTES + sizeof(struct loan) + 2 * sizeof(void *))

struct lent {
	size_t capacity, count, hand;
	uint8_t *memory; /* the blocks, then the loans; touched only as far as `count` */
	struct loan *loans;
	struct table by_hash;
	uint64_t seed;

	struct pressure *pressure;
	struct event *watch;
	int64_t room; /* bytes that it may grow by until the next watch_memory() */
	nanoseconds paused_until;
	uint64_t received_blocks, dropped_blocks;
};

static void drop_all(struct peerd *peerd)
{
	struct lent *lent = peerd->lent;

	if (!lent->count)
		return;
	madvise(lent->memory, lent->capacity * BYTES_PER_LOAN, MADV_DONTNEED);
	table_clear(&lent->by_hash);
	lent->by_hash = (struct table){ 0 };
	lent->dropped_blocks += lent->count;
	lent->count = lent->hand = 0;
	FOR_EACH_POOL(pool, peerd)
		block_directory_remove_holder(&pool->directory, HOLDER_LENT);
}

/*
 * The mounts' caches start to shrink when no memory is spare. Lent blocks should go before that, so
 * they are dropped as soon as less than a further reserve is spare.
 */
static void watch_memory(int fd, short what, void *argument)
{
	struct peerd *peerd = argument;
	struct lent *lent = peerd->lent;
	struct headroom headroom = pressure_read(lent->pressure);
	int64_t spare = headroom.spare - headroom.reserve;
	struct timeval interval = to_timeval(lent->count ? pressure_interval(spare) : SECOND);

	(void)fd, (void)what;
	lent->room = spare - headroom.reserve / 2;
	if (spare < 0 || headroom.stalling) {
		if (lent->count)
			log_info("memory is short, so the lent blocks are dropped");
		drop_all(peerd);
		lent->paused_until = monotonic_now() + PAUSE;
	}
	if (lent->capacity)
		evtimer_add(lent->watch, &interval);
}

static void set_capacity(struct peerd *peerd, size_t capacity)
{
	struct lent *lent = peerd->lent;

	if (capacity == lent->capacity)
		return;
	drop_all(peerd);
	if (lent->capacity)
		munmap(lent->memory, lent->capacity * BYTES_PER_LOAN);
	lent->capacity = 0;
	if (!capacity)
		return;
	lent->memory = mmap(NULL, capacity * BYTES_PER_LOAN, PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	if (lent->memory == MAP_FAILED) {
		log_warning("nothing is lent: %s; lower lend", strerror(errno));
		return;
	}
	madvise(lent->memory, capacity * BYTES_PER_LOAN, MADV_DONTDUMP);
	lent->capacity = capacity;
	lent->loans = (struct loan *)(lent->memory + capacity * BLOCK_BYTES);
	watch_memory(-1, 0, peerd);
}

/* The lines that kept a pool's loans private may have gone with those that made us its lender. */
void lent_reload(struct peerd *peerd)
{
	FOR_EACH_POOL(pool, peerd)
		if (pool->directory.count && !pool_is_served(pool))
			drop_all(peerd);
	set_capacity(peerd, peerd->config.lend / BYTES_PER_LOAN);
}

void lent_start(struct peerd *peerd)
{
	peerd->lent = must_alloc(sizeof(*peerd->lent));
	peerd->lent->seed = random_seed();
	peerd->lent->pressure = pressure_open();
	peerd->lent->watch = evtimer_new(peerd->base, watch_memory, peerd);
	lent_reload(peerd);
}

void lent_stop(struct peerd *peerd)
{
	set_capacity(peerd, 0);
	event_free(peerd->lent->watch);
	pressure_close(peerd->lent->pressure);
	free(peerd->lent);
}

struct lent_usage lent_usage(const struct peerd *peerd)
{
	const struct lent *lent = peerd->lent;
	bool offers = monotonic_now() >= lent->paused_until && lent->capacity;

	return (struct lent_usage){ offers ? peerd->config.lend : 0, lent->count * BYTES_PER_LOAN,
				    lent->received_blocks, lent->dropped_blocks };
}

const void *lent_find(struct peerd *peerd, const struct pool *pool, const struct digest *digest)
{
	struct lent *lent = peerd->lent;

	for (struct table_link *link = table_find(&lent->by_hash, digest_hash(digest, lent->seed));
	     link; link = table_find_next(link)) {
		struct loan *loan = container_of(link, struct loan, link);

		if (loan->pool == pool && digest_equal(&loan->digest, digest)) {
			loan->used = true;
			return lent->memory + (loan - lent->loans) * BLOCK_BYTES;
		}
	}
	return NULL;
}

/*
 * Returns an unused loan while there is memory for one, and else evicts a block that has not been
 * fetched lately. Returns NULL if neither is possible.
 */
static struct loan *allocate_loan(struct lent *lent)
{
	struct loan *loan;

	if (lent->count < lent->capacity && lent->room > 0) {
		lent->room -= BYTES_PER_LOAN;
		return &lent->loans[lent->count++];
	}
	if (!lent->count)
		return NULL;
	while ((loan = &lent->loans[lent->hand++ % lent->count])->used)
		loan->used = false;
	table_remove(&lent->by_hash, &loan->link);
	block_directory_remove(&loan->pool->directory, digest_key(&loan->digest), HOLDER_LENT);
	lent->dropped_blocks++;
	return loan;
}

void on_lend_from_peer(struct session *session, const struct frame *frame)
{
	struct peerd *peerd = session->peerd;
	struct pool *pool = lent_usage(peerd).offered_bytes
				    ? pool_for_loans(session, frame->header.pool)
				    : NULL;
	const struct lent_block *blocks = frame->body;
	struct lent *lent = peerd->lent;

	for (size_t i = 0; pool && i < frame->header.length / sizeof(*blocks); i++) {
		holder_id holders[MAX_HOLDERS];
		struct digest digest;
		struct loan *loan;

		lent->received_blocks++;
		digest_compute(blocks[i].bytes, &digest);
		if (block_directory_holders(&pool->directory, digest_key(&digest), holders) ||
		    !pool_add(peerd, pool, digest_key(&digest), HOLDER_LENT))
			continue;
		loan = allocate_loan(lent);
		if (!loan) {
			block_directory_remove(&pool->directory, digest_key(&digest), HOLDER_LENT);
			break;
		}
		*loan = (struct loan){ .digest = digest, .pool = pool };
		table_insert(&lent->by_hash, &loan->link, digest_hash(&digest, lent->seed));
		memcpy(lent->memory + (loan - lent->loans) * BLOCK_BYTES, blocks[i].bytes,
		       BLOCK_BYTES);
	}
}

/* Picks one of the pool's lenders at random, in proportion to their memory, or returns NULL. */
static struct peer *choose_lender(struct peerd *peerd, const struct pool *pool)
{
	struct peer *peer, *chosen = NULL;
	uint64_t total = 0;

	TAILQ_FOREACH(peer, &peerd->peers, link) {
		uint64_t weight = MIN(peer->lend_bytes, UINT32_MAX * KIB);

		if (!pool_lends_to(peer, pool) || !peer_is_usable(peer) ||
		    link_backlog(peer->session->wire) > LIGHT_BACKLOG)
			continue;
		total += weight;
		if (random_seed() % total < weight)
			chosen = peer;
	}
	return chosen;
}

static bool a_lender_has(struct peerd *peerd, const struct pool *pool, block_key key)
{
	const struct peer *peer;

	TAILQ_FOREACH(peer, &peerd->peers, link) {
		const struct bloom *summary =
			pool_lends_to(peer, pool) ? summary_of(peer, pool->id) : NULL;

		if (summary && bloom_test(summary, key))
			return true;
	}
	return false;
}

void on_lend_from_mount(struct session *session, const struct frame *frame)
{
	struct frame_header header = { .type = FRAME_LEND, .pool = session->pool->id };
	struct peer *lender = choose_lender(session->peerd, session->pool);
	const struct lent_block *blocks = frame->body;
	struct iovec body[FRAME_MAX_BLOCKS];
	size_t count = 0;

	for (size_t i = 0; lender && i < frame->header.length / sizeof(*blocks); i++)
		if (!a_lender_has(session->peerd, session->pool, blocks[i].key))
			body[count++] = (struct iovec){ (void *)&blocks[i], sizeof(*blocks) };
	if (!count)
		return;
	lender->lent_blocks += count;
	link_send_pieces(lender->session->wire, header, body, count);
}
