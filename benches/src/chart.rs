//! SVG charts. Each has a grid of panels, and the first series is chickadee's.

use std::error::Error;
use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;

pub type Outcome = Result<(), Box<dyn Error>>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const FONT: &str = "sans-serif";
const COLOURS: [RGBColor; 8] = [
    RGBColor(213, 62, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(220, 170, 0),
    RGBColor(150, 150, 150),
    RGBColor(40, 40, 40),
];

pub struct Panel<T> {
    pub title: String,
    /// One for each name in the legend, or fewer.
    pub series: Vec<T>,
}

/// Draws the title and the legend, and then each panel with `draw`.
fn grid<T>(
    path: &Path,
    (title, legend): (&str, &[&str]),
    (columns, height): (usize, u32),
    panels: &[Panel<T>],
    draw: impl Fn(&Area<'_>, &Panel<T>) -> Outcome,
) -> Outcome {
    let rows = panels.len().div_ceil(columns);
    let root = SVGBackend::new(path, (960, 64 + height * rows as u32)).into_drawing_area();
    root.fill(&WHITE)?;
    let (top, rest) = root.split_vertically(64);
    top.draw(&Text::new(title, (12, 10), (FONT, 20)))?;
    let mut x = 12;
    for (name, colour) in legend.iter().zip(COLOURS) {
        top.draw(&Rectangle::new([(x, 40), (x + 12, 52)], colour.filled()))?;
        top.draw(&Text::new(*name, (x + 17, 41), (FONT, 15)))?;
        x += 40 + 7 * name.len() as i32;
    }
    for (area, panel) in rest.split_evenly((rows, columns)).iter().zip(panels) {
        draw(area, panel)?;
    }
    Ok(root.present()?)
}

/// Lines of `(x, y)` points, over a logarithmic x axis.
pub fn lines(
    path: &Path,
    title: &str,
    legend: &[&str],
    panels: &[Panel<Vec<(f64, f64)>>],
) -> Outcome {
    grid(path, (title, legend), (3, 230), panels, |area, panel| {
        let span = |of: fn(&(f64, f64)) -> f64| {
            let values = || panel.series.iter().flatten().map(of);
            values().fold(f64::MAX, f64::min)..values().fold(0.0, f64::max) * 1.02 + 0.01
        };
        let mut chart = ChartBuilder::on(area)
            .caption(&panel.title, (FONT, 16))
            .margin(8)
            .x_label_area_size(22)
            .y_label_area_size(34)
            .build_cartesian_2d(span(|point| point.0).log_scale(), span(|point| point.1))?;
        let whole = |value: &f64| format!("{value:.0}");
        // Only 1, 2 and 5 of each decade, or the labels run into each other.
        let sparse = |value: &f64| {
            Some(whole(value)).filter(|x| x.starts_with(['1', '2', '5'])).unwrap_or_default()
        };
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .y_labels(6)
            .x_label_formatter(&sparse)
            .y_label_formatter(&whole)
            .draw()?;
        for (index, points) in panel.series.iter().enumerate().rev() {
            let style = COLOURS[index].stroke_width(if index == 0 { 3 } else { 1 });
            chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
        }
        Ok(())
    })
}

/// Horizontal bars, each labelled with its value.
pub fn bars(path: &Path, title: &str, legend: &[&str], panels: &[Panel<f64>]) -> Outcome {
    grid(path, (title, legend), (3, 40 + 17 * legend.len() as u32), panels, |area, panel| {
        let longest = panel.series.iter().copied().fold(0.0, f64::max);
        area.draw(&Text::new(panel.title.as_str(), (12, 8), (FONT, 15)))?;
        for ((&value, colour), y) in panel.series.iter().zip(COLOURS).zip((28..).step_by(17)) {
            let end = 12 + (250.0 * value / longest) as i32;
            area.draw(&Rectangle::new([(12, y), (end, y + 13)], colour.filled()))?;
            area.draw(&Text::new(format!("{value:.2}"), (end + 5, y + 2), (FONT, 14)))?;
        }
        Ok(())
    })
}
