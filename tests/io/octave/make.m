% Writes the files of this folder: octave-cli make.m
% Each entry is its own index, so a reader's order can be checked: 1000 user + 100 time + entry.
snapshot = @(user, time) (1000 * user + 100 * time + reshape(0:7, 1, 2, 4)) * (1 + 1i);
for user = 1:2
  for time = 1:3
    grid{user, time} = snapshot(user, time);
  end
end
for time = 1:3
  dataset{1}.user{time} = struct('channel', snapshot(1, time), 'loc', [time, 0, 2]);
  trace{time, 1} = struct('csi', snapshot(1, time), 'timestamp_low', mod(2^32 - 1500 + 500 * time^2, 2^32));
end
H = cat(4, grid{1, :});
t = 2:0.5:3;
for format = {'v7', 'hdf5'}
  flag = ['-' format{1}];
  save(flag, ['grid_' format{1} '.mat'], 'grid');
  save(flag, ['deepmimo_' format{1} '.mat'], 'dataset');
  save(flag, ['trace_' format{1} '.mat'], 'trace');
end
save('-hdf5', 'range_hdf5.mat', 'H', 't');
