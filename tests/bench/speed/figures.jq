# From the samples to a figure for each row of rows.json.

def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;
def summary: if length > 0 then { median: median, low: min, high: max } else null end;

def name: {
	direct: "cache=none", "page-cache": "page cache", "storage-daemon": "qemu-storage-daemon",
	"one-guest": "one guest", overlays: "qcow2 overlays", sha256: "SHA-256",
	limit: "slower of disk and SHA-256", small: "small mount", "one-image": "one image",
	"no-tier": "no tier", "small-tier": "2 GiB"
}[.] // .;

def unit: {
	iops: " IOPS", mib_s: " MiB/s", p99_us: " µs", mean_us: " µs", median_us: " µs",
	stall_ms: " ms", seconds: " s", round_trips: " round trips", percent: "%",
	storage_mib: " MiB", memory_mib: " MiB", cpu_us: " µs", threads: " threads"
}[.];

# Three significant digits.
def number:
	if . == 0 then "0"
	else (2 - (log10 | floor)) as $places
		| if $places > 0 then (. * pow(10; $places) | round) / pow(10; $places)
		else (. / pow(10; -$places) | round) * pow(10; -$places) end
		| tostring | if $places < 0 then gsub("(?<=\\d)(?=(\\d{3})+$)"; ",") else . end
	end;

def spread: if .median > 0 and .high > .low then " ±\((.high - .low) / .median * 50 | round)%" else "" end;
def with_spread($unit): (.median | number) + $unit + spread;

def target:
	(if .against then "x" else .metric | unit end) as $unit
	| if .at_least then "≥ \(.at_least)\($unit)" elif .at_most then "≤ \(.at_most)\($unit)" else "" end;

def verdict:
	(.ratio // .figure).median as $value
	| if (.at_least // .at_most) == null or (.against and .ratio == null) then ""
	elif $value >= (.at_least // 0) and $value <= (.at_most // infinite) then "met"
	else "missed" end;

# A ratio is taken within each round, where both sides met the same conditions.
def figures($rows):
	. as $results | $rows[] | .ours //= "vmcachefs" | . as $row
	| [$results[.section].samples[]? | select(.work == $row.work)] as $samples
	| def of($contender): $samples | map(select(.contender == $contender));
	(of(.ours)[0].guests) as $guests
	| .title |= (if $guests then sub("^Clones"; "\($guests) clones") else . end)
	| .contenders = ($samples | group_by(.contender)
		| map({ key: .[0].contender, value: (map(.[$row.metric]) | summary) }) | from_entries)
	| .figure = .contenders[.ours]
	| select(.figure and (.against == null or .contenders[.against]))
	| .ratio = ([of(.ours)[] as $ours | of($row.against)[] | select(.round == $ours.round)
		| select(.[$row.metric] > 0)
		| $ours[$row.metric] / .[$row.metric]] | summary)
	| .from_storage = (of(.ours) | map(select(.bytes and ($row.work | test("hit|miss")))
		| 100 * .storage_bytes / .bytes) | summary);
