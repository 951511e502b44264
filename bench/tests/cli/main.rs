//! Drives the `slabtier-bench` binary as a user would, on traces and configs that the tests write.

mod compare;
mod configs;
mod doctor;
mod formats;
mod load;
mod pages;
mod replay;
mod run;
mod support;
mod sweep;
mod tables;
