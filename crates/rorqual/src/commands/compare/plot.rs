//! Draws a panel of bars for each column of the table.

use std::path::Path;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use rorqual_sim::comparison::{Latency, Row};

const COLOURS: [RGBColor; 2] = [RGBColor(0, 90, 170), RGBColor(210, 100, 0)];
const FONT: (&str, u32) = ("sans-serif", 15);

/// Returns the heights of one broadcast's bars in one panel.
type Bars = fn(&Row) -> Vec<f64>;

fn both(latency: Latency) -> Vec<f64> {
    vec![latency.good, latency.bad]
}

pub fn draw(path: &Path, title: &str, rows: &[Row]) -> Result<()> {
    let canvas = SVGBackend::new(path, (900, 620)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let panels: [(&str, Bars); 4] = [
        ("Certificate latency in δ: good (blue), bad (orange)", |row| row.certificate.map(both).unwrap_or_default()),
        ("Payload latency in δ: good (blue), bad (orange)", |row| both(row.payload)),
        ("CPU of all members, ms a vertex", |row| vec![row.cpu_us_per_vertex / 1e3]),
        ("On the wire, kB a transaction kB", |row| vec![row.wire_bytes_per_vertex / row.transaction_bytes_per_vertex]),
    ];
    for (area, (caption, bars)) in canvas.titled(title, (FONT.0, 22))?.split_evenly((2, 2)).iter().zip(panels) {
        draw_panel(area, caption, rows, bars)?;
    }
    Ok(canvas.present()?)
}

fn draw_panel(area: &DrawingArea<SVGBackend, Shift>, caption: &str, rows: &[Row], bars: Bars) -> Result<()> {
    let most = rows.iter().flat_map(bars).fold(1.0, f64::max);
    let mut chart = ChartBuilder::on(area)
        .caption(caption, (FONT.0, 18))
        .margin(14)
        .x_label_area_size(28)
        .y_label_area_size(36)
        .build_cartesian_2d(-0.5..rows.len() as f64 - 0.5, 0.0..1.15 * most)?;
    chart
        .configure_mesh()
        .disable_mesh()
        .label_style(FONT)
        .x_labels(rows.len())
        .y_labels(6)
        .x_label_formatter(&|nth| rows.get(nth.round() as usize).map_or("", |row| row.broadcast).into())
        .y_label_formatter(&|value| format!("{value}"))
        .draw()?;

    let above = TextStyle::from(FONT).pos(Pos::new(HPos::Center, VPos::Bottom));
    for (middle, row) in (0..).map(f64::from).zip(rows) {
        let values = bars(row);
        let width = 0.7 / values.len() as f64;
        for ((nth, value), colour) in (0..).map(f64::from).zip(values).zip(COLOURS) {
            let left = middle - 0.35 + nth * width;
            chart.draw_series([Rectangle::new([(left, 0.0), (left + width, value)], colour.filled())])?;
            let label = format!("{}", (value * 10.0).round() / 10.0);
            chart.draw_series([Text::new(label, (left + width / 2.0, value + 0.01 * most), above.clone())])?;
        }
    }
    Ok(())
}
