//! Draws latency against throughput.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use super::beside::System;
use super::measure::{Figures, Latency};

/// Rorqual's curves take the first two colours. The rest repeat if there are many other systems.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 90, 170),
    RGBColor(210, 100, 0),
    RGBColor(0, 140, 100),
    RGBColor(170, 70, 150),
    RGBColor(90, 90, 90),
    RGBColor(190, 30, 45),
    RGBColor(80, 170, 225),
];

/// Draws our p50 and p99, or with `others` our mean and p99 beside their means.
pub fn draw(path: &Path, title: &str, runs: &[Figures], others: &[System]) -> Result<()> {
    let ours = |name: &str, read: fn(Latency) -> f64| {
        (name.to_owned(), runs.iter().map(|run| (run.committed_tps, read(run.latency_ms))).collect::<Vec<_>>())
    };
    let mut curves = if others.is_empty() {
        vec![ours("p50", |latency| latency.p50), ours("p99", |latency| latency.p99)]
    } else {
        vec![ours("Rorqual mean", |latency| latency.mean), ours("Rorqual p99", |latency| latency.p99)]
    };
    curves.extend(others.iter().map(|system| (format!("{} mean", system.name), system.points.clone())));
    let points = || curves.iter().flat_map(|(_, points)| points);
    let most_tps = points().map(|(tps, _)| *tps).fold(1e3, f64::max);
    let most_ms = points().map(|(_, ms)| *ms).fold(1.0, f64::max);
    let least_ms = points().map(|(_, ms)| *ms).fold(most_ms, f64::min).max(1.0);
    // The axis starts at a power of ten, so that long links do not leave most of the plot empty.
    let floor_ms = 10f64.powf(least_ms.log10().floor());

    let canvas = SVGBackend::new(path, (720, 420)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&canvas)
        .caption(title, ("sans-serif", (1500 / title.len().max(1)).min(20) as u32))
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(56)
        .build_cartesian_2d(0.0..1.05 * most_tps / 1e3, (floor_ms..(1.5 * most_ms).max(11.0 * floor_ms)).log_scale())?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_label_formatter(&|value| format!("{}", (value * 1e3).round() / 1e3))
        .y_label_formatter(&|value| format!("{value}"))
        .x_desc("Committed, thousands a second")
        .y_desc("Latency, ms")
        .draw()?;

    let colours = COLOURS[..2].iter().chain(COLOURS[2..].iter().cycle());
    for ((name, points), colour) in curves.iter().zip(colours) {
        let points = points.iter().map(|(tps, ms)| (tps / 1e3, ms.max(1.0)));
        chart
            .draw_series(LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3))?
            .label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(2)));
    }
    let mut legend = chart.configure_series_labels();
    // A system that collapses under load has its last points at the upper left.
    let corner = if others.is_empty() { SeriesLabelPosition::UpperLeft } else { SeriesLabelPosition::UpperRight };
    legend.position(corner).label_font(("sans-serif", 15));
    legend.background_style(WHITE.mix(0.7)).draw()?;
    Ok(canvas.present()?)
}
