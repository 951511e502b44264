//! The trace formats that can be read.

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum TraceFormat {
    /// Meta's CSV, with the columns key, op and size
    Kvcache,
    /// Twitter's CSV: timestamp, key, key size, value size, client, operation, TTL
    Twitter,
    /// libCacheSim's records of 24 bytes
    #[value(alias = "oraclegeneral")]
    OracleGeneral,
    /// Any other table; see --columns
    Csv,
    /// Text, one key a line
    Keys,
    /// Text lines `start count _ _`, each of which requests a range of blocks
    Arc,
    /// Big-endian 32-bit keys
    U32be,
    /// Big-endian 64-bit keys
    U64be,
}

impl TraceFormat {
    /// The length of every key, if the format fixes it.
    pub fn key_bytes(self) -> Option<usize> {
        match self {
            Self::Kvcache | Self::Twitter | Self::Csv | Self::Keys => None,
            Self::U32be => Some(4),
            Self::OracleGeneral | Self::Arc | Self::U64be => Some(8),
        }
    }

    pub fn is_table(self) -> bool {
        matches!(self, Self::Kvcache | Self::Twitter | Self::Csv)
    }
}
