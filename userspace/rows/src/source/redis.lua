-- SPDX-License-Identifier: MIT
-- Reads KEYS; or, if there are none, one step of a scan from the cursor ARGV[1]
-- for the pattern ARGV[2]. Returns the next cursor, and a line for each key: its
-- name, type and a hash of its value, in PostgreSQL's text format. DUMP would
-- not do for values: it differs with their encoding.

local ESCAPES = { ['\\'] = '\\\\', ['\t'] = '\\t', ['\n'] = '\\n', ['\r'] = '\\r' }

-- Digests hold a NUL in a name as the two characters \0, and a backslash as two.
local function field(key)
  local shown = key:gsub('\\', '\\\\'):gsub('%z', '\\0')
  return (shown:gsub('[\\\t\n\r]', ESCAPES))
end

local function hash(value)
  return redis.sha1hex(cmsgpack.pack(value))
end

-- Of items that come in any order, `size` elements each. Lua compares strings
-- by the server's locale, and ignores some bytes, so it sorts their hashes.
local function unordered(elements, size)
  local hashes = {}
  for first = 1, #elements, size do
    hashes[#hashes + 1] = hash({ unpack(elements, first, first + size - 1) })
  end
  table.sort(hashes)
  return hashes
end

local READERS = {
  string = function(key) return redis.call('GET', key) end,
  list = function(key) return redis.call('LRANGE', key, 0, -1) end,
  set = function(key) return unordered(redis.call('SMEMBERS', key), 1) end,
  hash = function(key) return unordered(redis.call('HGETALL', key), 2) end,
  zset = function(key) return redis.call('ZRANGE', key, 0, -1, 'WITHSCORES') end,
  stream = function(key) return redis.call('XRANGE', key, '-', '+') end,
}

local page = #KEYS > 0 and { '0', KEYS }
  or redis.call('SCAN', ARGV[1], 'MATCH', ARGV[2], 'COUNT', 1000)
local lines = {}
for _, key in ipairs(page[2]) do
  local kind = redis.call('TYPE', key).ok
  if kind ~= 'none' then
    local value = READERS[kind] and READERS[kind](key) or redis.call('DUMP', key)
    lines[#lines + 1] = field(key) .. '\t' .. kind .. '\t' .. hash(value) .. '\n'
  end
end
return { page[1], table.concat(lines) }
