//! Line charts as SVG.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::prelude::*;

const WIDTH: u32 = 960;
const HEIGHT: u32 = 480;
const FONT: &str = "sans-serif";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    Linear,
    Logarithmic,
}

pub struct Curve {
    pub name: String,
    pub points: Vec<(f64, f64)>,
    is_line: bool,
}

impl Curve {
    pub fn line(name: &str, points: Vec<(f64, f64)>) -> Self {
        Self { name: name.to_owned(), points, is_line: true }
    }

    pub fn dots(name: &str, points: Vec<(f64, f64)>) -> Self {
        Self { is_line: false, ..Self::line(name, points) }
    }
}

pub struct Chart {
    pub title: &'static str,
    /// The axis's label and scale.
    pub x: (&'static str, Scale),
    pub y: (&'static str, Scale),
    pub curves: Vec<Curve>,
}

impl Scale {
    /// Where a value lies along an axis with this scale.
    fn coordinate(self, value: f64) -> f64 {
        if self == Self::Linear { value } else { value.log10() }
    }

    /// A logarithmic axis is marked only at powers of ten.
    fn label(self, coordinate: f64) -> String {
        match self {
            Self::Linear => format!("{}", (coordinate * 1e6).round() / 1e6),
            _ if (coordinate - coordinate.round()).abs() > 1e-6 => String::new(),
            _ if (-2.5..5.5).contains(&coordinate) => {
                format!("{}", 10f64.powi(coordinate.round() as i32))
            }
            _ => format!("1e{coordinate:.0}"),
        }
    }

    /// The range of an axis that shows all of `coordinates`.
    fn axis_range(self, coordinates: impl Iterator<Item = f64>) -> std::ops::Range<f64> {
        let (least, most) = coordinates.fold((f64::MAX, f64::MIN), |(least, most), coordinate| {
            (least.min(coordinate), most.max(coordinate))
        });
        match self {
            _ if least > most => 0.0..1.0,
            Self::Linear => {
                let start = if least < most / 2.0 { 0.0 } else { least };
                start..most + (most - least).max(1e-9) * 0.03
            }
            Self::Logarithmic => least.floor()..most.ceil().max(least.floor() + 1.0),
        }
    }
}

impl Chart {
    /// Draws the charts one under another.
    pub fn draw_all(path: &Path, charts: &[Self]) -> Result<()> {
        let mut svg = String::new();
        let page = SVGBackend::with_string(&mut svg, (WIDTH, HEIGHT * charts.len() as u32))
            .into_drawing_area();
        page.fill(&WHITE)?;
        charts
            .iter()
            .zip(page.split_evenly((charts.len(), 1)))
            .try_for_each(|(chart, area)| chart.draw(&area))?;
        page.present()?;
        drop(page);
        std::fs::write(path, svg)
            .with_context(|| format!("--plot: cannot write {}", path.display()))
    }

    fn draw(&self, area: &DrawingArea<SVGBackend<'_>, Shift>) -> Result<()> {
        let coordinates_of = |curve: &Curve| -> Vec<(f64, f64)> {
            let points =
                curve.points.iter().map(|&(x, y)| (self.x.1.coordinate(x), self.y.1.coordinate(y)));
            points.filter(|(x, y)| x.is_finite() && y.is_finite()).collect()
        };
        let all: Vec<_> = self.curves.iter().flat_map(coordinates_of).collect();
        let (plot, legend) = area.split_horizontally(WIDTH - 240);
        let mut chart = ChartBuilder::on(&plot)
            .caption(self.title, (FONT, 22))
            .margin(16)
            .x_label_area_size(48)
            .y_label_area_size(72)
            .build_cartesian_2d(
                self.x.1.axis_range(all.iter().map(|point| point.0)),
                self.y.1.axis_range(all.iter().map(|point| point.1)),
            )?;
        chart
            .configure_mesh()
            .x_desc(self.x.0)
            .y_desc(self.y.0)
            .label_style((FONT, 16))
            .x_label_formatter(&|&coordinate| self.x.1.label(coordinate))
            .y_label_formatter(&|&coordinate| self.y.1.label(coordinate))
            .max_light_lines(0)
            .draw()?;

        let mut y = 56;
        for (index, curve) in self.curves.iter().enumerate() {
            let colour = HSLColor(
                (0.6 + index as f64 * 0.381_966).fract(),
                0.75,
                [0.4, 0.55, 0.28][index % 3],
            );
            if curve.is_line {
                chart
                    .draw_series(LineSeries::new(coordinates_of(curve), colour.stroke_width(2)))?;
                legend
                    .draw(&PathElement::new([(0, y + 6), (22, y + 6)], colour.stroke_width(3)))?;
            } else {
                chart.draw_series(
                    coordinates_of(curve)
                        .into_iter()
                        .map(|point| Circle::new(point, 4, colour.filled())),
                )?;
                legend.draw(&Circle::new((11, y + 6), 4, colour.filled()))?;
            }
            for line in curve.name.split("; ") {
                legend.draw(&Text::new(line, (30, y), (FONT, 16)))?;
                y += 16;
            }
        }
        Ok(())
    }
}
