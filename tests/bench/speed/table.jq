# The Markdown that goes into docs/performance.md. A section without samples keeps its rows from $page.
include "figures";
include "page";

def line: "| " + join(" | ") + " |";
def heading: line, (map("---") | line);

def comparison:
	(.metric | unit) as $unit | [
		.title, (.figure | with_spread($unit)),
		(if .against then "\(.against | name): \(.contenders[.against] | with_spread($unit))" else "" end),
		(if .ratio then .ratio | with_spread("x") else "" end)
	];

def every_contender($columns):
	select(.ours == "vmcachefs" and .against and verdict != ""
		and (.contenders | length) > 2 and .section != "index")
	| ["\(.title) (\(.metric | unit | ltrimstr(" ")))"]
		+ [.contenders[$columns[]] | if . then with_spread("") else "" end]
		+ [.from_storage | if . then "\(.median | round)%" else "" end];

["vmcachefs", "floor", "relay", "direct", "page-cache", "storage-daemon", "nbdfuse"] as $columns
| . as $results
| [figures($rows[0]) | $results[.section].settings as $settings
	| if $settings > "" then .title += " (\($settings))" else . end] as $all
| (reduce $rows[0][].section as $section ([]; . - [$section] + [$section])) as $sections
| def lines($table; cells):
	$sections[] as $section | "`\($section)`" as $cell
	| if $results[$section] then $all[] | select(.section == $section) | cells + [$cell]
	else $page | table_rows($table) | select(.[-1] == $cell) end
	| line;
"", "![Each figure against its yardstick](performance.svg)", "",
((($page | machines) + map_values(.machine)) as $machines
	| $sections | map(select($machines[.])) | group_by($machines[.])[]
	| "Measured on \($machines[.[0]]): \(map("`\(.)`") | join(", ")).", ""),
(["Work", "Figure", "Against", "Ratio", "Section"] | heading),
lines(0; comparison),
"", "The same runs, with every contender:", "",
(["Work"] + ($columns | map(name)) + ["vmcachefs's reads from storage", "Section"] | heading),
lines(1; every_contender($columns)),
""
