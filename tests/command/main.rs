//! Integration tests, which run the binary and call the library as a user would. They are one program, so that they are
//! linked only once.

mod blocs;
mod candidates;
mod case_files;
mod cluster;
mod doc_examples;
mod edge_cases;
mod flags;
mod formats;
mod infer;
mod judge;
mod kernels;
mod label_meaning;
mod large_data;
mod library;
mod many_workers;
mod messy_tables;
mod network_faults;
mod output_parts;
mod rare_labels;
mod repeated_answers;
mod resource_limits;
mod review;
mod search_checkpoints;
mod shared_folders;
mod stored;
mod study;
mod support;
mod times;
mod tool_exports;
mod update;
mod weighted_votes;
