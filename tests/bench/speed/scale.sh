#!/bin/bash
# Hits on a small mount, and on three that each have ten times as much of one thing.
. "$(dirname "$0")/lib.sh"

# The small mount has 8 images of this size.
kibibytes=$((MEBIBYTES * 1024 / 16 / 40 * 40))

# Each image is KIBIBYTES of blocks of its own, REPEATS times over.
serve_images() { # CONTENDER IMAGES KIBIBYTES REPEATS
	local images=$work/$1.images mnt=$work/$1 state=$work/$1.state file i
	mkdir "$images" "$mnt"
	new_file "$work/content" $((($2 * $3 + 1023) / 1024))m
	split -b "$3K" "$work/content" "$images/"
	rm "$work/content"
	find "$images" -type f ! -size "$3k" -delete
	if [ "$4" -gt 1 ]; then
		for file in "$images"/*; do
			for ((i = 0; i < $4; i++)); do
				cat "$file"
			done >"$work/repeated"
			mv "$work/repeated" "$file"
		done
	fi
	drop_pages "$images"/*
	start_mount "cache_size=$(($2 * $3 * 3 / 2))K${OPTIONS:+,$OPTIONS}"
	keep_open "$1" "$mnt"/*
	ctl warm "$mnt" >/dev/null
	ctl sync >/dev/null
	assert_ge "$(status .cache.data_bytes)" $(($2 * $3 * KiB)) "$1: cached bytes"
}

hit_any_image() { # WORK CONTENDER
	job "$@" read-1 --opendir="$work/$2" --file_service_type=random --time_based --norandommap
}

one_round() {
	in_turn hit_any_image scale small more-cache more-images more-index
}

serve_images small 8 $kibibytes 1
serve_images more-cache 8 $((10 * kibibytes)) 1
serve_images more-images 80 $((kibibytes / 10)) 1
serve_images more-index 8 $kibibytes 10
each_round one_round
