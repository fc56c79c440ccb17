//! Draws small graphs as SVG, with their nodes on a circle. The drawings are square, and stay legible on a phone.

use std::f64::consts::TAU;
use std::fmt::Write;

use super::html::{Shade, escaped};

/// Half the width of a drawing. Its centre is at 0, 0.
const HALF: f64 = 170.0;
const ORANGE: &str = Shade::ORANGE.fill;
const BLUE: &str = Shade::BLUE.fill;
const PALE_BLUE: &str = Shade::PALE_BLUE.fill;

fn begin(title: &str) -> String {
    let width = 2.0 * HALF;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{width}\" viewBox=\"-{HALF} -{HALF} {width} \
         {width}\" role=\"img\" font-family=\"sans-serif\" font-size=\"12\" text-anchor=\"middle\"><title>{}</title>\n",
        escaped(title, 100)
    )
}

/// The position of one of `count` nodes on a circle. The first is at the top.
fn position(node: usize, count: usize, radius: f64) -> [f64; 2] {
    let (sin, cos) = (TAU * node as f64 / count as f64).sin_cos();
    [radius * sin, -radius * cos]
}

fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).flat_map(|b| (0..b).map(move |a| (a, b)))
}

/// Draws lines whose width grows with their weight. A line with the weight `most` has the `full_width`.
///
/// The widths are rounded to a few steps, and all lines of a step are one path. That keeps the page small.
fn draw_lines(svg: &mut String, lines: &[([[f64; 2]; 2], u64)], colour: &str, (most, full_width): (u64, f64)) {
    const STEPS: u64 = 12;
    for step in 1..=STEPS {
        let of_step = lines.iter().filter(|(_, weight)| (weight * STEPS).div_ceil(most.max(1)) == step);
        let path: String = of_step.map(|([[x, y], [u, v]], _)| format!("M{x:.0} {y:.0}L{u:.0} {v:.0}")).collect();
        if !path.is_empty() {
            let width = (full_width * step as f64 / STEPS as f64).max(0.4);
            _ = writeln!(
                svg,
                "<path d=\"{path}\" stroke=\"{colour}\" stroke-width=\"{width:.1}\" stroke-opacity=\".55\"/>"
            );
        }
    }
}

/// A node whose area shows its `size`, and whose shade shows a `share` from 0 to 1.
pub struct Disc {
    pub name: String,
    pub size: u64,
    pub share: f64,
}

/// Draws some discs, with a line between each two that have `links`. Each disc has its name and its share beside it.
pub fn discs(title: &str, discs: &[Disc], links: impl Fn(usize, usize) -> u64) -> String {
    const RADIUS: f64 = 104.0;
    let mut svg = begin(title);
    let at = |node: usize, radius: f64| position(node, discs.len(), radius);
    let lines: Vec<_> = pairs(discs.len()).map(|(a, b)| ([at(a, RADIUS), at(b, RADIUS)], links(a, b))).collect();
    draw_lines(&mut svg, &lines, "#7b8494", (lines.iter().map(|line| line.1).max().unwrap_or(0), 9.0));
    let largest = discs.iter().map(|disc| disc.size).max().unwrap_or(1) as f64;
    for (node, Disc { name, size, share }) in discs.iter().enumerate() {
        let radius = (26.0 * (*size as f64 / largest).sqrt()).max(2.5);
        let ([x, y], [text_x, text_y]) = (at(node, RADIUS), at(node, RADIUS + radius + 19.0));
        let [red, green, blue] = [0.0, 90.0, 160.0].map(|full| 255.0 + share * share * (full - 255.0));
        _ = writeln!(
            svg,
            "<circle cx=\"{x:.0}\" cy=\"{y:.0}\" r=\"{radius:.1}\" fill=\"rgb({red:.0} {green:.0} {blue:.0})\" stroke=\"{BLUE}\"/>\
             <text x=\"{text_x:.0}\" y=\"{:.0}\" font-weight=\"bold\">{}</text><text x=\"{text_x:.0}\" y=\"{:.0}\">{:.0}%</text>",
            text_y - 2.0,
            escaped(name, 6),
            text_y + 11.0,
            100.0 * share
        );
    }
    svg + "</svg>\n"
}

/// Draws a group as a circle of dots, inside a ring that stands for everyone else. `outward` has the number of each
/// dot's links to that ring, and `links` gives the number between two dots. All lines have the same scale.
pub fn circle(title: &str, outward: &[u64], links: impl Fn(usize, usize) -> u64) -> String {
    const DOTS: f64 = 108.0;
    const RING: f64 = 148.0;
    let mut svg = begin(title);
    let at = |node: usize, radius: f64| position(node, outward.len(), radius);
    let chords: Vec<_> = pairs(outward.len()).map(|(a, b)| ([at(a, DOTS), at(b, DOTS)], links(a, b))).collect();
    let spokes: Vec<_> =
        outward.iter().enumerate().map(|(dot, &count)| ([at(dot, DOTS), at(dot, RING)], count)).collect();
    // Many chords must be thin, or they would fill the circle.
    let [of_chords, of_spokes] = [&chords, &spokes].map(|lines| lines.iter().map(|line| line.1).max().unwrap_or(0));
    let width_of_one = (1.2 / of_chords.max(1) as f64).min(16.0 / of_spokes.max(1) as f64);
    draw_lines(&mut svg, &chords, ORANGE, (of_chords, width_of_one * of_chords as f64));
    draw_lines(&mut svg, &spokes, BLUE, (of_spokes, width_of_one * of_spokes as f64));
    _ = writeln!(
        svg,
        "<circle r=\"{RING}\" fill=\"none\" stroke=\"{PALE_BLUE}\" stroke-width=\"5\"/><text y=\"-{}\" fill=\"{BLUE}\">everyone else</text>",
        RING + 9.0
    );
    for [x, y] in (0..outward.len()).map(|dot| at(dot, DOTS)) {
        _ = write!(svg, "<circle cx=\"{x:.0}\" cy=\"{y:.0}\" r=\"4.5\" fill=\"{ORANGE}\"/>");
    }
    svg + "</svg>\n"
}
