# docs/speed.svg: a bar for each target, on a logarithmic scale where right of the line is better.
include "figures";

def margin($row): if $row.at_least then . / $row.at_least else $row.at_most / ([., 1e-9] | max) end;
def x: 520 + 70 * ([-3, ([., 1e-9] | max | log2), 3] | sort[1]) | round;
def text($x; $y; $anchor): "<text x='\($x)' y='\($y)' text-anchor='\($anchor)'>\(@html)</text>";
def line($x1; $y1; $x2; $y2; $colour): "<path d='M\($x1) \($y1)L\($x2) \($y2)' stroke='\($colour)'/>";

[figures($rows[0]) | select(verdict != "")] as $all
| (56 + 22 * ($all | length)) as $bottom
| "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 1120 \($bottom + 12)' font-family='sans-serif' font-size='13'>",
"<rect width='100%' height='100%' fill='white'/>",
("Times better than the target: the median, and the range of the rounds" | text(520; 20; "middle")),
(range(-3; 4) | pow(2; .) | x as $x
	| line($x; 50; $x; $bottom; if . == 1 then "black" else "#ddd" end),
	(if . == 1 then "target" elif . < 1 then "1/\(1 / .)" else tostring end | text($x; 44; "middle"))),
(range($all | length) as $i | $all[$i] | . as $row | (67 + 22 * $i) as $y
	| (.ratio // .figure | map_values(margin($row) | x)) as $at
	| (.title | text(300; $y + 4; "end")),
	"<rect x='\([$at.median, 520] | min)' y='\($y - 7)' width='\([($at.median - 520 | fabs), 1] | max)' height='14' fill='\(if verdict == "met" then "#4a90c2" else "#e08030" end)'/>",
	line($at.low; $y; $at.high; $y; "#222"),
	((if .ratio then "\(.ratio.median | number)x \(.against | name)"
		else "\(.figure.median | number)\(.metric | unit)" end) + " (\(target)), \(verdict)"
		| text(742; $y + 4; "start"))),
"</svg>"
