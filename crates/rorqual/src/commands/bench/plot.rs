//! Latency against throughput.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use super::measure::{Figures, Latency};

pub fn draw(path: &Path, title: &str, runs: &[Figures]) -> Result<()> {
    let canvas = SVGBackend::new(path, (720, 420)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let most = |read: fn(&Figures) -> f64| runs.iter().map(read).fold(1.0, f64::max);
    let mut chart = ChartBuilder::on(&canvas)
        .caption(title, ("sans-serif", 20))
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(56)
        .build_cartesian_2d(
            0.0..1.05 * most(|run| run.committed_tps / 1e3),
            (1.0..1.5 * most(|run| run.latency_ms.p99)).log_scale(),
        )?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_label_formatter(&|value| format!("{value}"))
        .y_label_formatter(&|value| format!("{value}"))
        .x_desc("Committed, thousands a second")
        .y_desc("Latency, ms")
        .draw()?;

    let median: fn(Latency) -> f64 = |latency| latency.p50;
    for (name, colour, read) in
        [("p50", RGBColor(0, 90, 170), median), ("p99", RGBColor(210, 100, 0), |latency| latency.p99)]
    {
        let points = runs.iter().map(|run| (run.committed_tps / 1e3, read(run.latency_ms).max(1.0)));
        chart
            .draw_series(LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3))?
            .label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(2)));
    }
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::UpperLeft).label_font(("sans-serif", 15)).background_style(WHITE).draw()?;
    Ok(canvas.present()?)
}
