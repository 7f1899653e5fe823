//! Draws a run beside the figures of DFINITY's canister.

use anyhow::{Context, Result};
use std::fmt::Write;

use crate::table::Table;

/// The default run on dfinity/bitcoin-canister at d20252b, with the five mainnet blocks that the docs name.
const BASELINE: &str = include_str!("baseline.tsv");

/// The rows that are drawn, and their labels.
const ROWS: [(&str, &str); 10] = [
    ("block, steady state", "A block"),
    ("reorg, 3 blocks out and 4 in", "A reorganisation, 3 blocks deep"),
    ("upgrade, until synced again", "An upgrade"),
    ("ten idle minutes", "Ten idle minutes"),
    ("initial sync, per UTXO", "Initial sync, per coin"),
    ("get_utxos, all 1", "get_utxos, 1 coin"),
    ("get_utxos, all 1000", "get_utxos, 1,000 coins"),
    ("get_utxos, busiest address, first page", "get_utxos, busiest address"),
    ("get_balance, 1000 UTXOs", "get_balance, 1,000 coins"),
    ("get_balance, busiest address", "get_balance, busiest address"),
];

const WIDTH: f64 = 860.0;
const LEFT: f64 = 230.0;
const RIGHT: f64 = 770.0;
const TOP: f64 = 92.0;
const ROW_HEIGHT: f64 = 32.0;
const OURS: &str = "#0b6bcb";
const THEIRS: &str = "#c2570c";

/// `name` and `caption` must be fit for XML.
pub fn draw(table: &Table, name: &str, caption: &str) -> Result<String> {
    let baseline = |row: &str| {
        BASELINE.lines().find_map(|line| line.strip_prefix(row)?.strip_prefix('\t')?.split('\t').nth(1)?.parse().ok())
    };
    let figures = |&(row, label): &(&str, &'static str)| {
        let ours = table.0.iter().find(|(name, _)| name == row)?.1.max(1);
        Some((label, ours as f64, baseline(row)?))
    };
    let rows: Vec<(&str, f64, f64)> = ROWS.iter().map(figures).collect::<Option<_>>().context("a row is missing")?;
    let exponents = || rows.iter().flat_map(|&(_, ours, theirs)| [ours.log10(), theirs.log10()]);
    // Half a decade on each side leaves room for the figures.
    let low = (exponents().fold(f64::MAX, f64::min) - 0.5).floor();
    let high = (exponents().fold(0.0, f64::max) + 0.5).ceil();
    let x = |value: f64| (LEFT + (RIGHT - LEFT) * (value.log10() - low) / (high - low)).round();
    let bottom = TOP + ROW_HEIGHT * rows.len() as f64;

    let mut svg = Svg::new(bottom + 56.0);
    svg.text((16.0, 28.0), "start", "font-size='17' font-weight='bold'", "Instructions, with page charges");
    svg.text((16.0, 48.0), "start", "fill='#555'", caption);
    for (at, colour, label) in [(LEFT, OURS, name), (LEFT + 170.0, THEIRS, "DFINITY’s canister")] {
        svg.dot((at + 5.0, TOP - 18.0), colour);
        svg.text((at + 16.0, TOP - 14.0), "start", "", label);
    }
    svg.text((WIDTH - 16.0, TOP - 14.0), "end", "fill='#555'", "Ratio");
    for decade in (low as i32..=high as i32).map(|exponent| 10f64.powi(exponent)) {
        svg.line((x(decade), TOP), (x(decade), bottom), "#e6e6e6");
        svg.text((x(decade), bottom + 18.0), "middle", "fill='#555'", &short(decade));
    }
    svg.text(
        ((LEFT + RIGHT) / 2.0, bottom + 42.0),
        "middle",
        "fill='#555'",
        "Instructions (log scale; fewer is better)",
    );
    for (index, &(label, ours, theirs)) in rows.iter().enumerate() {
        let y = TOP + ROW_HEIGHT * (index as f64 + 0.5);
        svg.text((LEFT - 12.0, y + 4.0), "end", "", label);
        svg.line((x(ours), y), (x(theirs), y), "#999");
        for (value, colour, is_left) in [(theirs, THEIRS, theirs < ours), (ours, OURS, ours <= theirs)] {
            let (offset, anchor) = if is_left { (-10.0, "end") } else { (10.0, "start") };
            svg.dot((x(value), y), colour);
            svg.text((x(value) + offset, y + 4.0), anchor, &format!("fill='{colour}'"), &short(value));
        }
        svg.text((WIDTH - 16.0, y + 4.0), "end", "font-weight='bold'", &format!("{}×", rounded(theirs / ours)));
    }
    Ok(svg.0 + "</svg>\n")
}

fn short(value: f64) -> String {
    let units = [(1e12, " T"), (1e9, " B"), (1e6, " M"), (1e3, " k")];
    let (unit, suffix) = units.into_iter().find(|(unit, _)| value >= *unit).unwrap_or((1.0, ""));
    format!("{}{suffix}", rounded(value / unit))
}

fn rounded(value: f64) -> f64 {
    if value < 10.0 { (10.0 * value).round() / 10.0 } else { value.round() }
}

struct Svg(String);

impl Svg {
    fn new(height: f64) -> Self {
        Self(format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' viewBox='0 0 {WIDTH} {height}' \
             font-family='sans-serif' font-size='13'>\n<rect width='{WIDTH}' height='{height}' fill='white'/>\n"
        ))
    }

    fn text(&mut self, (x, y): (f64, f64), anchor: &str, style: &str, text: &str) {
        let _ = writeln!(self.0, "<text x='{x}' y='{y}' text-anchor='{anchor}' {style}>{text}</text>");
    }

    fn line(&mut self, (x1, y1): (f64, f64), (x2, y2): (f64, f64), colour: &str) {
        let _ = writeln!(self.0, "<line x1='{x1}' y1='{y1}' x2='{x2}' y2='{y2}' stroke='{colour}'/>");
    }

    fn dot(&mut self, (x, y): (f64, f64), colour: &str) {
        let _ = writeln!(self.0, "<circle cx='{x}' cy='{y}' r='5' fill='{colour}'/>");
    }
}
