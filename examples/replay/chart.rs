//! Draws a hit ratio against capacity, with one bar for each capacity.

use std::io::{self, Write};

/// The characters in a bar that reaches the best ratio.
const WIDTH: usize = 50;

/// The knee is the first capacity that reaches this share of the best ratio.
const KNEE: f64 = 0.9;

pub struct Point {
    pub capacity: usize,
    pub percent: f64,
}

/// `best` is the percentage that a cache without a limit reaches.
pub fn draw(out: &mut impl Write, title: &str, points: &[Point], best: f64) -> io::Result<()> {
    writeln!(out, "\n{title} (a full bar is {best:.2}%, the most that any cache gets)")?;
    if best == 0.0 {
        return writeln!(out, "No key is requested twice, so no capacity helps.");
    }
    let knee = points.iter().find(|point| point.percent >= KNEE * best).map(|point| point.capacity);
    for &Point { capacity, percent } in points {
        let bar = "#".repeat((percent / best * WIDTH as f64).round() as usize);
        write!(out, "{:>6} |{bar:<WIDTH$}|{percent:>7.2}%", abbreviate(capacity))?;
        if knee == Some(capacity) {
            write!(out, " <- knee")?;
        }
        writeln!(out)?;
    }
    if let Some(knee) = knee.map(abbreviate) {
        writeln!(out, "{knee} is the first capacity to reach {:.0}% of that.", 100.0 * KNEE)?;
    }
    Ok(())
}

/// Writes a capacity as the command line takes it.
fn abbreviate(capacity: usize) -> String {
    let units = [(1_000_000_000, "G"), (1_000_000, "M"), (1_000, "K")];
    match units.into_iter().find(|&(unit, _)| capacity >= unit && capacity % unit == 0) {
        Some((unit, suffix)) => format!("{}{suffix}", capacity / unit),
        None => capacity.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drawn(points: &[(usize, f64)], best: f64) -> String {
        let points: Vec<_> =
            points.iter().map(|&(capacity, percent)| Point { capacity, percent }).collect();
        let mut out = Vec::new();
        draw(&mut out, "Lru", &points, best).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn bars_are_to_scale_and_the_knee_is_marked() {
        let chart = drawn(&[(500, 10.0), (2000, 46.0), (5_000_000, 50.0)], 50.0);
        let bars: Vec<_> = chart.lines().filter(|line| line.contains('|')).collect();
        let shape = |bar: &&str| (bar.matches('#').count(), bar.ends_with("knee"));
        assert!(bars.iter().map(shape).eq([(10, false), (46, true), (50, false)]), "{chart}");
        assert!(bars[1].starts_with("    2K |") && bars[2].starts_with("    5M |"), "{chart}");
        assert!(drawn(&[(1, 0.0)], 0.0).contains("No key is requested twice"));
    }
}
