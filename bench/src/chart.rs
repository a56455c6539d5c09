//! The results as bar charts.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::results::{FURTHER, LATENCIES, Results, WORKLOADS};
use crate::systems::Cpu;

/// Okabe and Ito's, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 9] = [
    RGBColor(0, 0, 0),
    RGBColor(230, 159, 0),
    RGBColor(240, 228, 66),
    RGBColor(204, 121, 167),
    RGBColor(0, 158, 115),
    RGBColor(153, 153, 153),
    RGBColor(86, 180, 233),
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
];
const FONT: (&str, u32) = ("sans-serif", 15);
/// The picture's width and height, in pixels.
const SIZE: (u32, u32) = (1000, 400);
/// The legend has a row for each system: a square of its colour, and then its name. These are in pixels.
const LEGEND_LEFT: i32 = 824;
const LEGEND_TOP: i32 = 20;
const LEGEND_ROW: i32 = 24;
const SQUARE: i32 = 14;
/// Between a label and what it names.
const GAP: i32 = 8;
/// The share of a group's width that its bars take, and the share that is left on each side.
const BARS_SHARE: f64 = 0.84;
const SIDE_SHARE: f64 = 0.08;

pub fn draw_all(results: &Results, out: &Path) -> Result<()> {
    draw(results, LATENCIES, FURTHER, &out.join("latencies.svg"))?;
    draw(results, WORKLOADS, &[], &out.join("workloads.svg"))
}

/// A group of bars for each of `tests`, for their mean, and for each of `beside`.
fn draw(results: &Results, tests: &[&str], beside: &[&str], file: &Path) -> Result<()> {
    let mut groups: Vec<_> = tests.iter().chain(beside).map(|test| (*test, vec![*test])).collect();
    groups.insert(tests.len(), ("geomean", tests.to_vec()));
    let systems = results.on(Cpu::WithFgt).skip(1);
    let added =
        |measured, tests: &[&str]| 100.0 * (results.instruction_ratio(measured, tests) - 1.0);
    let mut least: f64 = 0.0;
    let mut greatest: f64 = 0.0;
    for measured in systems.clone() {
        for (_, tests) in &groups {
            let height = added(measured, tests);
            least = height.min(least);
            greatest = height.max(greatest);
        }
    }

    let area = SVGBackend::new(file, SIZE).into_drawing_area();
    area.fill(&WHITE)?;
    let mut builder = ChartBuilder::on(&area);
    builder.margin(12).margin_right(190).x_label_area_size(24).y_label_area_size(52);
    let mut chart = builder.build_cartesian_2d(0.0..groups.len() as f64, least..greatest * 1.05)?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_x_mesh().x_labels(0).max_light_lines(0).label_style(FONT);
    mesh.y_desc("% more instructions than none").draw()?;

    let width = BARS_SHARE / COLOURS.len() as f64;
    for ((place, measured), colour) in (0..).zip(systems).zip(COLOURS) {
        chart.draw_series((0..).zip(&groups).map(|(group, (_, tests)): (i32, _)| {
            let left = f64::from(group) + SIDE_SHARE + f64::from(place) * width;
            Rectangle::new([(left, 0.0), (left + width, added(measured, tests))], colour.filled())
        }))?;
        let top = LEGEND_TOP + LEGEND_ROW * place;
        let square = [(LEGEND_LEFT, top), (LEGEND_LEFT + SQUARE, top + SQUARE)];
        area.draw(&Rectangle::new(square, colour.filled()))?;
        area.draw(&Text::new(measured.system, (LEGEND_LEFT + SQUARE + GAP, top), FONT))?;
    }
    let centred = TextStyle::from(FONT).pos(Pos::new(HPos::Center, VPos::Top));
    for (group, (name, _)) in groups.iter().enumerate() {
        let (x, y) = chart.backend_coord(&(group as f64 + 0.5, least));
        area.draw(&Text::new(*name, (x, y + GAP), &centred))?;
    }
    Ok(area.present()?)
}
