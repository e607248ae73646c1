# Times R's fixest on one job of effects.py, and prints the result as JSON: Rscript fixest.R JOB

job <- jsonlite::fromJSON(commandArgs(trailingOnly = TRUE))
invisible(lapply(c("arrow", "fixest"), loadNamespace))
fixest::setFixest_nthreads(0) # every core, where the default is half
model <- as.formula(job$model)

work <- function() {
  rows <- as.data.frame(arrow::read_parquet(job$files))
  fit <- fixest::feols(model, rows, cluster = job$cluster, notes = FALSE, lean = TRUE)
  list(estimate = coef(fit)[["fit_d"]])
}

times <- numeric(job$repeats)
for (run in seq_along(times)) times[run] <- system.time(result <- work())[["elapsed"]]
peak <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
gigabytes <- as.numeric(gsub("\\D", "", peak)) * 1024 / 1e9
figures <- list(first = times[1], seconds = min(times), gigabytes = gigabytes)
cat(jsonlite::toJSON(c(result, figures), auto_unbox = TRUE, digits = NA), "\n")
