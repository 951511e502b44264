//! What a table's columns can mean, what they are usually called, and how `--columns` picks them.

use anyhow::{Result, bail, ensure};

use super::row::TableRow;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ColumnRole {
    Key,
    Op,
    Size,
    KeySize,
    Ttl,
    Time,
    Count,
}

/// Each role in the order above, its name in `--columns`, and its other names in headers.
const ROLES: [(ColumnRole, &str, &[&str]); 7] = [
    (
        ColumnRole::Key,
        "key",
        &["anonymizedkey", "cachekey", "objid"],
    ),
    (ColumnRole::Op, "op", &["operation"]),
    (
        ColumnRole::Size,
        "size",
        &["valuesize", "objsize", "objectsize"],
    ),
    (ColumnRole::KeySize, "key-size", &[]),
    (ColumnRole::Ttl, "ttl", &[]),
    (ColumnRole::Time, "time", &["timestamp", "optime"]),
    (ColumnRole::Count, "count", &["opcount"]),
];

impl ColumnRole {
    pub fn name(self) -> &'static str {
        ROLES[self as usize].1
    }

    fn is_usually_called(self, name: &[u8]) -> bool {
        let (_, own, others) = ROLES[self as usize];
        (others.iter().chain([&own])).any(|known| is_same_name(known.as_bytes(), name))
    }
}

/// Compares names, ignoring letter case and word separators: `Key Size` equals `key_size`.
fn is_same_name(a: &[u8], b: &[u8]) -> bool {
    let plain = |name: &[u8]| -> String {
        let name = String::from_utf8_lossy(name).to_lowercase();
        name.replace([' ', '_', '-', '#', '\u{a0}'], "")
    };
    plain(a) == plain(b)
}

/// The column of each role, counted from 0.
#[derive(Clone, Copy, Default)]
pub struct ColumnPositions([Option<usize>; ROLES.len()]);

impl ColumnPositions {
    pub const TWITTER: Self = Self([Some(1), Some(5), Some(3), Some(2), Some(6), Some(0), None]);

    pub fn of(&self, role: ColumnRole) -> Option<usize> {
        self.0[role as usize]
    }

    /// How many fields a row needs.
    pub fn width(&self) -> usize {
        self.0.iter().flatten().max().map_or(0, |last| last + 1)
    }
}

#[derive(Clone, PartialEq)]
enum ColumnSelector {
    /// The column that has one of the role's usual names.
    Usual,
    Named(String),
    At(usize),
}

#[derive(Clone, PartialEq)]
struct ColumnChoice {
    role: ColumnRole,
    column: ColumnSelector,
    is_required: bool,
}

/// Which columns to read.
#[derive(Clone, PartialEq)]
pub struct Columns(Vec<ColumnChoice>);

impl Columns {
    /// Selects every column that has a usual name. A header must have the `required` roles.
    pub fn usual(required: &[ColumnRole]) -> Self {
        let choices = ROLES.iter().map(|&(role, ..)| ColumnChoice {
            role,
            column: ColumnSelector::Usual,
            is_required: required.contains(&role),
        });
        Self(choices.collect())
    }

    /// Parses `key=url,size=3`.
    pub fn parse(text: &str) -> Result<Self> {
        let mut choices: Vec<ColumnChoice> = Vec::new();
        for part in text.split(',') {
            let (name, column) = part.split_once('=').unwrap_or_default();
            let mut roles = ROLES.iter().map(|(role, ..)| *role);
            let Some(role) = roles.find(|role| role.is_usually_called(name.as_bytes())) else {
                let names = ROLES.map(|(_, name, _)| name).join(", ");
                bail!("expected ROLE=COLUMN, such as key=url or size=3; the roles are {names}");
            };
            ensure!(
                choices.iter().all(|choice| choice.role != role),
                "{} is given twice",
                role.name()
            );
            let column = match column.trim().parse::<u16>() {
                Ok(0) => bail!("columns are numbered from 1"),
                Ok(number) => ColumnSelector::At(usize::from(number) - 1),
                Err(_) if column.trim().is_empty() => bail!("{} has no column", role.name()),
                Err(_) => ColumnSelector::Named(column.trim().to_owned()),
            };
            choices.push(ColumnChoice {
                role,
                column,
                is_required: true,
            });
        }
        ensure!(
            choices.iter().any(|choice| choice.role == ColumnRole::Key),
            "the key's column is missing, such as key=1"
        );
        Ok(Self(choices))
    }

    /// The columns' positions, if all were given by number.
    pub fn numbered(&self) -> Option<ColumnPositions> {
        let mut positions = ColumnPositions::default();
        for choice in &self.0 {
            let ColumnSelector::At(at) = choice.column else {
                return None;
            };
            positions.0[choice.role as usize] = Some(at);
        }
        Some(positions)
    }

    /// The columns' positions, if `row` is a header with all the required names.
    pub fn find_in(&self, row: &TableRow) -> Result<Option<ColumnPositions>> {
        let (mut positions, mut twice) = (ColumnPositions::default(), None);
        for choice in &self.0 {
            let mut matches = (0..row.count()).filter(|&at| match &choice.column {
                ColumnSelector::Usual => choice.role.is_usually_called(row.field(at)),
                ColumnSelector::Named(name) => is_same_name(name.as_bytes(), row.field(at)),
                ColumnSelector::At(chosen) => at == *chosen,
            });
            let first = matches.next();
            if first.is_none() && choice.is_required {
                return Ok(None);
            }
            positions.0[choice.role as usize] = first;
            twice = twice.or(first.zip(matches.next()).map(|both| (choice.role, both)));
        }
        if let Some((role, (first, second))) = twice {
            bail!(
                "columns {} and {} could both be the {}: choose by number with --format csv \
                 --columns",
                first + 1,
                second + 1,
                role.name()
            );
        }
        Ok(Some(positions))
    }

    /// The names that a header must have, for an error.
    pub fn required_names(&self) -> String {
        let required = self.0.iter().filter(|choice| choice.is_required);
        let names: Vec<&str> = required
            .filter_map(|choice| match &choice.column {
                ColumnSelector::Usual => Some(choice.role.name()),
                ColumnSelector::Named(name) => Some(name),
                ColumnSelector::At(_) => None,
            })
            .collect();
        names.join(", ")
    }
}
