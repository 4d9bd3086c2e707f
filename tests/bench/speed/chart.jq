# docs/performance.svg: a bar for each ratio in the first table of $page, on a logarithmic scale where
# right of the line is better.
include "page";

def x: 590 + 70 * ([-3, ([., 1e-9] | max | log2), 3] | sort[1]) | round;
def text($x; $y; $anchor): "<text x='\($x)' y='\($y)' text-anchor='\($anchor)'>\(@html)</text>";
def line($x1; $y1; $x2; $y2; $colour): "<path d='M\($x1) \($y1)L\($x2) \($y2)' stroke='\($colour)'/>";

def bar:
	. as [$title, $figure, $against, $ratio]
	| ($ratio | capture("^(?<text>.*)x( ±(?<percent>\\d+)%)?$")) as { $text, $percent }
	| ($text | gsub(","; "") | tonumber) as $median
	| (($percent // 0 | tonumber) / 100) as $spread
	| { $median, low: ($median * (1 - $spread)), high: ($median * (1 + $spread)) }
	| map_values(if $figure | test("IOPS|MiB/s") then . else 1 / ([., 1e-9] | max) end | x)
	+ { $title, caption: "\($text)x \($against | split(":")[0])" };

[$page | table_rows(0) | select(.[3] != "") | bar] as $bars
| (1 | x) as $even
| (56 + 22 * ($bars | length)) as $bottom
| "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 1120 \($bottom + 12)' font-family='sans-serif' font-size='13'>",
"<rect width='100%' height='100%' fill='white'/>",
("Times better than the yardstick: the median, and the spread of the rounds" | text($even; 20; "middle")),
(range(-3; 4) | pow(2; .) | x as $x
	| line($x; 50; $x; $bottom; if . == 1 then "black" else "#ddd" end),
	(if . < 1 then "1/\(1 / .)" else tostring end | text($x; 44; "middle"))),
(range($bars | length) as $i | $bars[$i] | (67 + 22 * $i) as $y
	| (.title | text(370; $y + 4; "end")),
	"<rect x='\([.median, $even] | min)' y='\($y - 7)' width='\([(.median - $even | fabs), 1] | max)' height='14' fill='\(if .median >= $even then "#4a90c2" else "#e08030" end)'/>",
	line(.low; $y; .high; $y; "#222"),
	(.caption | text(812; $y + 4; "start"))),
"</svg>"
