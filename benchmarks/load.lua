-- For wrk: posts the lines of a file to a path, in turn, and prints the result as JSON.
local requests, sent = {}, 0

function init(args)
  for line in io.lines(args[2]) do
    requests[#requests + 1] = wrk.format("POST", args[1], { ["Content-Type"] = "application/json" }, line)
  end
end

function request()
  sent = sent + 1
  return requests[(sent - 1) % #requests + 1]
end

function done(summary)
  local errors = summary.errors.status + summary.errors.connect + summary.errors.read + summary.errors.write
  io.write(string.format('{"requests": %d, "seconds": %f, "errors": %d}\n', summary.requests, summary.duration / 1e6, errors))
end
