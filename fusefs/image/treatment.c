/* Putting the `image` setting into effect: weights, limits and the bypass. */
#include "image/internal.h"

void image_choose_treatment(struct image *image)
{
	struct treatment treatment = rules_apply(&image->set->rules, image->path);

	image->limit = treatment.limit;
	image->wants_bypass = treatment.bypass;
	if (atomic_exchange(&image->weight, treatment.weight) != treatment.weight && image->in_use)
		shares_reweigh(cache_shares(image->set->cache));
}

void image_enforce_treatment(struct image *image)
{
	uint64_t limit = image->limit;

	if (image->wants_bypass || image->bypass)
		coherence_follow_bypass(image);
	if (limit)
		cache_limit_image(image->set->cache, image->number, limit);
}

static int treat(struct image *image)
{
	pthread_mutex_lock(&image->set->lock);
	image_choose_treatment(image);
	pthread_mutex_unlock(&image->set->lock);
	image_enforce_treatment(image);
	return 0;
}

void image_set_use_rules(struct image_set *set, const struct text_list *rules)
{
	const struct past_image *past;

	pthread_mutex_lock(&set->lock);
	set->rules = *rules;
	TAILQ_FOREACH(past, &set->past_by_age, age) {
		uint64_t limit = rules_apply(rules, past->info.path).limit;

		if (limit)
			cache_limit_image(set->cache, past->number, limit);
	}
	pthread_mutex_unlock(&set->lock);
	registry_each(set, treat);
}

const atomic_uint *image_weight(const struct image *image)
{
	return &image->weight;
}

struct shares *image_set_shares(struct image_set *set)
{
	return cache_shares(set->cache);
}
