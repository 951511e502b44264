//! The two layouts of text in a report: labeled lines, and tables.

use std::fmt;

/// Lines of a report, each a label and a text.
pub type LabeledLines = Vec<(&'static str, String)>;

/// Writes a table with its first column aligned left, and the others aligned right.
pub fn write_table(f: &mut fmt::Formatter<'_>, rows: &[Vec<String>]) -> fmt::Result {
    for row in rows {
        for (column, cell) in row.iter().enumerate() {
            let width = rows
                .iter()
                .map(|row| row[column].chars().count())
                .max()
                .unwrap_or(0);
            match column {
                0 => write!(f, "{cell:<width$}")?,
                _ => write!(f, "  {cell:>width$}")?,
            }
        }
        writeln!(f)?;
    }
    Ok(())
}
