/* What a pass of `vmcachectl warm` does with each block: where it looks for it, and who gets it. */
#include "cache/adoption.h"
#include "image/internal.h"

void warm_offer(struct image *image, enum audit_kind kind, const struct digest *digest,
		const void *block)
{
	if (kind == AUDIT_WARM)
		cache_offer(image->set->cache, digest, block, cache_user_of(image, NO_OWNER),
			    ARRIVAL_WARMED);
	tier_offer(image->set->tier, digest, block, TIER_WARM);
}

struct late_reads *warm_from_copies(struct image *image, enum audit_kind kind,
				    const struct content *contents, size_t count, uint8_t *buffer,
				    bool *wanted)
{
	struct image_set *set = image->set;
	struct wanted_block blocks[MAP_MAX_BLOCKS];
	struct late_reads *late;
	size_t listed = 0;

	for (size_t i = 0; i < count; i++) {
		struct wanted_block *block = &blocks[listed];

		if (contents[i].kind != CONTENT_DATA)
			continue;
		if (kind == AUDIT_WARM_TIER && tier_keep(set->tier, &contents[i].digest)) {
			wanted[i] = false;
			continue;
		}
		*block = (struct wanted_block){ .digest = &contents[i].digest,
						.destination = buffer + i * BLOCK_BYTES };
		if (kind == AUDIT_WARM)
			cache_count_read(set->cache, block->digest, cache_user_of(image, NO_OWNER));
		block->found = cache_copy(set->cache, block->digest, block->destination);
		if (!block->found)
			cache_find_unadopted(set->cache, block);
		listed++;
	}
	late = tier_fetch(set->tier, blocks, listed);
	for (size_t i = 0; i < listed; i++) {
		wanted[((uint8_t *)blocks[i].destination - buffer) / BLOCK_BYTES] =
			!blocks[i].found;
		if (blocks[i].found)
			warm_offer(image, kind, blocks[i].digest, blocks[i].destination);
		if (i % WARM_TEND_BLOCKS == WARM_TEND_BLOCKS - 1)
			cache_tend(set->cache);
	}
	return late;
}
