# The Markdown that goes into docs/speed.md.
include "figures";

def line: "| " + join(" | ") + " |";
def heading: line, (map("---") | line);

["vmcachefs", "floor", "passthrough", "direct", "page-cache", "storage-daemon", "nbdfuse"] as $columns
| [figures($rows[0])] as $all
| "", "![Each figure as a multiple of its target](speed.svg)", "",
"Measured on \(map(.machine) | unique | join("; ")).", "",
(["Work", "Figure", "Against", "Ratio", "Target", "Result"] | heading),
($all[] | (.metric | unit) as $unit | [
	.title, (.figure | with_spread($unit)),
	(if .against then "\(.against | name): \(.contenders[.against] | with_spread($unit))" else "" end),
	(if .ratio then .ratio | with_spread("x") else "" end),
	target, (verdict | sub("missed"; "**missed**"))
] | line),
"", "The same runs, with every contender:", "",
(["Work"] + ($columns | map(name)) + ["vmcachefs's reads from storage"] | heading),
($all[] | select(.ours == "vmcachefs" and .against and verdict != "" and .section != "index")
	| ["\(.title) (\(.metric | unit | ltrimstr(" ")))"]
		+ [.contenders[$columns[]] | if . then with_spread("") else "" end]
		+ [.from_storage | if . then "\(.median | round)%" else "" end]
	| line),
""
